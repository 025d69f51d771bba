"""The inverse of a fit's curvature, along the directions that the bounds and constraints leave it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.arrays.portable import Array, constant, finite_or, matmul, namespace, outer, vecmat
from jaxfr._src.fitting.algebra import algebra_for
from jaxfr._src.fitting.hessian import Quadratic
from jaxfr._src.fitting.slopes import Fit
from jaxfr._src.implicit.active import Active, pseudo_inverse, unit_rows
from jaxfr._src.problem.box import Box
from jaxfr._src.run.epilogue import End
from jaxfr._src.trees import is_traced

SINGULAR = 32  # roundings: a singular value this small, against the largest, is that of an exact degeneracy
BLURRED = 2  # and so is one within this many times the error of differences
INVOLVED_POWER = 0.25  # of eps: a parameter with more than this share in such a direction is not determined
MARGIN = 8  # a curvature counts if it is this many times what a slope could give a flat valley
STEEP = 0.1  # of nll in a standard error: a wall has stopped the fit short of where its curvature would


class Inverse(NamedTuple):
    """The pseudo-inverse of the information."""

    matrix: Array
    rank: Array
    undetermined: Array  # the parameters that have a share in the directions which it lacks
    allowed: Array  # how many directions the bounds and constraints leave
    sound: Array  # whether it means anything
    lengths: Array  # the root of the curvature along each parameter


def of_squares(fit: Fit, weights: Array, free: Array, end: End) -> Inverse:
    """The inverse of JᵀWJ, from J itself with columns of unit length: the product has half the digits."""
    xp, dtype, active, found = namespace(free), fit.total.dtype, end.active, end.found
    moving = xp.where(free, xp.sqrt(weights)[..., None] * fit.jacobian, 0).astype(dtype)
    sound = found & xp.isfinite(moving).all()
    largest = abs(constant(moving)).max(0)
    kept = sound & _matters(largest, constant(end.x), end.objective.box)
    moving, largest = xp.where(kept, moving, 0), xp.where(kept, largest, 0)
    jacobian = constant(moving)
    lengths = xp.where(largest > 0, largest * xp.linalg.norm(jacobian / largest, axis=0), 1)
    allowed, barred, count = _directions(free, active, lengths)
    stacked = xp.concatenate(
        [jacobian / lengths if active is None else matmul(jacobian / lengths, allowed), barred]
    )
    values, axes = algebra_for(end.objective).singular(stacked)
    blur = 0 if fit.quality is None else (abs(axes) * xp.where(free, fit.quality.error, 0)).sum(-1)
    seen = values > SINGULAR * np.finfo(dtype).eps * values.max() + BLURRED * blur
    inverse, rank, lacking = _inverted(values, axes, seen, allowed / lengths, count)
    inverse = _with_derivative(inverse, moving) if is_traced(moving) else inverse
    if active is not None and is_traced(active.jacobian):
        inverse = inverse - _by_normals(
            constant(inverse), matmul(jacobian.T, jacobian), active, free, lengths
        )
    return Inverse(inverse, rank, lacking, count, sound, xp.where(largest > 0, lengths, 0))


def _matters(slopes: Array, x: Array, box: Box) -> Array:
    """The parameters whose whole range would move the curve by more than the rounding of its largest term."""
    xp = namespace(x)
    rounding = np.finfo(x.dtype).eps * (slopes * xp.minimum(abs(x), box.scale)).max()
    return slopes * xp.maximum(abs(x), box.scale) >= rounding


@jax.custom_jvp
def _with_derivative(inverse: Array, jacobian: Array) -> Array:
    """The `inverse` of JᵀJ. Its derivative −C·d(JᵀJ)·C is compiled only where it is taken."""
    return inverse


@_with_derivative.defjvp
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse, jacobian = primals
    change = matmul(matmul(constant(jacobian), inverse).T, matmul(tangents[1], inverse))
    return _with_derivative(inverse, jacobian), -change - change.T


def of_likelihood(fit: Quadratic, free: Array, stopped: Array, end: End, against_wall: Any) -> Inverse:
    """The inverse of the Hessian, which under constraints is the Lagrangian's, over where it is positive."""
    box, x, active, found = end.objective.box, end.x, end.active, end.found
    xp, eps, gradient, moving = namespace(x), np.finfo(x.dtype).eps, fit.gradients[0], fit.hessians[0]
    if active is not None:
        rows, multipliers = active.rows[:, None], active.multipliers[:, None]
        gradient = gradient + (multipliers * xp.where(rows, fit.gradients[1:], 0)).sum(0)
        moving = moving + (multipliers[..., None] * xp.where(rows[..., None], fit.hessians[1:], 0)).sum(0)
    moving = xp.where(outer(free, free), moving, 0)
    sound = found & xp.isfinite(moving).all()
    moving = xp.where(sound, moving, 0)
    hessian = constant(moving)
    lengths = xp.where(xp.diag(hessian) != 0, xp.sqrt(abs(xp.diag(hessian))), 1 / box.unit)
    allowed, barred, count = _directions(free, active, lengths)
    values, axes = algebra_for(end.objective).eigh(
        matmul(matmul(allowed, hessian / lengths / lengths[:, None]), allowed) + barred
    )
    # The slope that the search left gives a flat valley some curvature, if it bends on the scale of x.
    slope = abs(
        vecmat(finite_or(xp.where(free & ~stopped, constant(gradient) / lengths, 0), 0), allowed)
    ).max()
    bent = xp.minimum(
        MARGIN * slope * vecmat(xp.minimum(1 / abs(x * lengths), 1), axes**2), eps**INVOLVED_POWER
    )
    seen = values > SINGULAR * eps * abs(values).max() + 2 * vecmat(fit.rounding, axes**2) + bent
    inverse, rank, lacking = _inverted(xp.sqrt(abs(values)), axes.T, seen, allowed / lengths, count)
    change = matmul(matmul(inverse, moving - hessian), inverse)
    if active is not None and is_traced(active.jacobian):
        change = change + _by_normals(inverse, hessian, active, free, lengths)
    sound = sound & ~(against_wall & (slope > STEEP))
    return Inverse(inverse - change, rank, lacking, count, sound, xp.sqrt(abs(xp.diag(hessian))))


def _by_normals(inverse: Array, hessian: Array, active: Active, free: Array, lengths: Array) -> Array:
    """Zero, with the derivative by which the inverse falls as the active constraints' normals turn."""
    normals = finite_or(namespace(free).where(free, active.jacobian, 0), 0)
    rows, sizes = unit_rows(constant(normals) / lengths)
    back = pseudo_inverse(rows) / sizes / lengths[:, None]
    back = back - matmul(inverse, matmul(hessian, back))
    change = matmul(matmul(back, normals - constant(normals)), inverse)
    return change + change.T


def _directions(free: Array, active: Active | None, lengths: Array) -> tuple[Array, Array, Array]:
    """The projections on the directions that are allowed and on the rest, and how many are allowed.

    Giving the rest a unit curvature keeps them apart from the directions that the data lacks.
    """
    xp, info = namespace(lengths), np.finfo(lengths.dtype)
    allowed = xp.diag(free.astype(lengths.dtype))
    if active is not None:
        rows = finite_or(xp.where(free, constant(active.jacobian) / lengths, 0), 0)
        rows = rows / xp.maximum(xp.linalg.norm(rows, axis=1, keepdims=True), info.tiny)
        allowed = allowed - matmul(xp.linalg.pinv(rows, rtol=10 * max(rows.shape) * info.eps), rows)
    barred = xp.eye(len(free), dtype=lengths.dtype) - allowed
    return allowed, barred, xp.round(xp.trace(allowed)).astype(np.int32)


def _inverted(
    roots: Array, axes: Array, seen: Array, units: Array, allowed: Array
) -> tuple[Array, Array, Array]:
    """The first three fields of `Inverse`, from the roots of the curvatures along the rows of `axes`."""
    xp = namespace(roots)
    root = matmul(xp.where(seen, 1 / roots, 0)[:, None] * axes, units)
    lacking = xp.linalg.norm(xp.where(seen[:, None], 0, axes), axis=0)
    rank = allowed - (~seen).sum(dtype=np.int32)
    return matmul(root.T, root), rank, lacking > np.finfo(roots.dtype).eps ** INVOLVED_POWER
