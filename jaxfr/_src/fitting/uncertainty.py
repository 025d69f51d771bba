"""The covariance of a fit's parameters, from the Jacobian or the Hessian at the minimum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.arrays import Array, constant, finite_or, matmul, namespace, outer, take, vecmat
from jaxfr._src.engine.jacobians import forwards, stencil
from jaxfr._src.engine.model import Data, Model
from jaxfr._src.fitting.hessian import Quadratic
from jaxfr._src.fitting.rivals import rivals
from jaxfr._src.implicit.active import Active
from jaxfr._src.io.result import Result
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.layout import Layout
from jaxfr._src.problem.parts import Squares

SINGULAR = 32  # roundings: a singular value this small, against the largest, is that of an exact degeneracy
INVOLVED_POWER = 0.25  # of eps: a parameter with more than this share in such a direction is not determined
ROWS_AT_ONCE = 64  # of a Jacobian that only reverse mode can give
MARGIN = 8  # a curvature counts if it is this many times what a slope could give a flat valley
STEEP = 0.1  # of nll in a standard error: a wall has stopped the fit short of where its curvature would


class Fit(NamedTuple):
    """A fit at its minimum."""

    total: Array
    squares: Squares
    jacobian: Array  # (m, n), of the errors


class Noise(NamedTuple):
    variance: Array  # how far fun rises for one unit of χ²
    known: Array  # false if it is estimated from the residuals,
    dof: Array  # with these degrees of freedom


class _Inverse(NamedTuple):
    """The pseudo-inverse of the information."""

    matrix: Array
    rank: Array
    lacking: Array  # each parameter's share in the directions that it lacks
    allowed: Array  # how many directions the bounds and constraints leave
    sound: Array  # whether it means anything


def fit_at(model: Model, box: Box, data: Data, noise: Any, x: jax.Array) -> Fit:
    def errors(x: jax.Array, data: Data = data) -> tuple[jax.Array, Any]:
        total, parts = model.with_parts(x, data, noise)
        return parts.squares.errors, (total, parts.squares)

    if model.differences:
        points, slopes = stencil(box, x)
        everywhere, found = jax.vmap(errors)(points)
        total, squares = take(found, 0)
        return Fit(total, squares, slopes(everywhere).T)
    if model.forward(x, data, noise):
        (_, (total, squares)), columns = forwards(errors, x)
        return Fit(total, squares, columns.T)
    # A reverse rule may allow no second derivative.
    output, pull_back = jax.vjp(lambda x: errors(x, jax.lax.stop_gradient(data))[0], jax.lax.stop_gradient(x))

    def row(i: jax.Array) -> jax.Array:
        return pull_back(jax.nn.one_hot(i, len(output), dtype=output.dtype))[0]

    total, squares = errors(x)[1]
    rows = jax.lax.map(row, jnp.arange(len(output)), batch_size=min(ROWS_AT_ONCE, len(output)))
    return Fit(total, squares, rows)


def with_uncertainties(
    result: Result,
    layout: Layout,
    box: Box,
    x: Array,
    fit: Fit | Quadratic,
    active: Active | None,
    found: Array,
) -> tuple[Result, Noise]:
    """Add `cov`, `stderr`, and all else that follows from the derivatives at the minimum.

    Parameters that are held, whole or on a bound count as known. The covariance lies along the active
    constraints.
    """
    xp, eps, at_bound = namespace(x), np.finfo(x.dtype).eps, box.touches(x)
    free = ~at_bound & (box.scale > 0) & box.continuous
    if isinstance(fit, Fit):
        inverse = _of_squares(fit, free, active, found)
        points = fit.squares.points
        known = fit.squares.absolute
        dof, count = points - inverse.rank, points.astype(x.dtype)
        variance = xp.where(known, 1, fit.total / xp.maximum(dof, 1).astype(x.dtype))
        cov, noise = variance * inverse.matrix, Noise(variance, known, dof)
        deviance = xp.where(known, result.fun, count * xp.log(xp.where(known, 1, result.fun / count)))
        result = dataclasses.replace(result, residuals=fit.squares.residuals, dof=dof)
    else:
        inverse = _of_likelihood(fit, box, x, free, active, found, result.against_wall)
        cov, noise = inverse.matrix, Noise(xp.asarray(0.5, x.dtype), xp.ones((), bool), inverse.rank)
        deviance, count = 2 * result.fun, xp.where(fit.points > 0, fit.points.astype(x.dtype), np.nan)

    unknown = free & ((inverse.lacking > eps**INVOLVED_POWER) | (~noise.known & (noise.dof < 1)))
    diagonal = xp.diag(cov)
    stderr = xp.where(unknown, np.inf, xp.sqrt(xp.where(diagonal > 0, diagonal, 1)) * (diagonal > 0))
    stderr = xp.where(inverse.sound, stderr, np.nan)
    fitted = (box.scale > 0).sum().astype(x.dtype)
    if active is not None:  # an equality takes a parameter away, unless it repeats another
        equalities = (active.rows & ~active.touching).sum().astype(x.dtype)
        fitted = fitted - xp.minimum(equalities, (free.sum() - inverse.allowed).astype(x.dtype))
    if (minima := result.minima) is not None:
        others = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(minima.x)], 1)
        rises = (minima.fun - result.fun) / noise.variance
        result = dataclasses.replace(result, rivals=rivals(box, x, stderr, others, rises))
    return dataclasses.replace(
        result,
        cov=xp.where(inverse.sound, xp.where(unknown[:, None] & unknown, np.inf, cov), np.nan),
        stderr=layout.unflatten(stderr),
        at_bound=layout.unflatten(at_bound & found),
        aic=xp.where(found, deviance + 2 * fitted, np.nan),
        bic=xp.where(found, deviance + xp.log(count) * fitted, np.nan),
    ), noise


def _of_squares(fit: Fit, free: Array, active: Active | None, found: Array) -> _Inverse:
    """The inverse of JᵀJ, from J itself with columns of unit length: the product has half the digits."""
    xp, n, dtype = namespace(free), len(free), fit.total.dtype
    moving = xp.where(free, xp.sqrt(fit.squares.information)[..., None] * fit.jacobian, 0).astype(dtype)
    sound = found & xp.isfinite(moving).all()
    moving = xp.where(sound, moving, 0)
    jacobian = constant(moving)
    largest = abs(jacobian).max(0)
    lengths = xp.where(largest > 0, largest * xp.linalg.norm(jacobian / largest, axis=0), 1)
    allowed, barred, count = _directions(free, active, lengths)
    stacked = xp.concatenate([matmul(jacobian / lengths, allowed), barred])
    # R is masked by hand, since mode="r" fails for a batch on Explicit mesh axes in JAX 0.10.
    packed, _ = xp.linalg.qr(stacked, mode="raw")
    _, values, axes = xp.linalg.svd(packed.T[:n] * xp.tri(n, dtype=packed.dtype).T)
    seen = values > SINGULAR * np.finfo(dtype).eps * values[0]
    inverse, rank, lacking = _inverted(values, axes, seen, allowed / lengths, count)
    # The inverse changes by −C·dA·C, which is zero here and gives the error bars their derivative.
    change = matmul(matmul(jacobian, inverse).T, matmul(moving - jacobian, inverse))
    return _Inverse(inverse - change - change.T, rank, lacking, count, sound)


def _of_likelihood(
    fit: Quadratic, box: Box, x: Array, free: Array, active: Active | None, found: Array, against_wall: Any
) -> _Inverse:
    """The inverse of the Hessian, which under constraints is the Lagrangian's, over where it is positive."""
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
    values, axes = xp.linalg.eigh(
        matmul(matmul(allowed, hessian / lengths / lengths[:, None]), allowed) + barred
    )
    # The slope that the search left gives a flat valley some curvature, if it bends on the scale of x.
    slope = abs(vecmat(finite_or(xp.where(free, gradient / lengths, 0), 0), allowed)).max()
    bent = xp.minimum(
        MARGIN * slope * vecmat(xp.minimum(1 / abs(x * lengths), 1), axes**2), eps**INVOLVED_POWER
    )
    seen = values > SINGULAR * eps * abs(values).max() + 2 * vecmat(fit.rounding, axes**2) + bent
    inverse, rank, lacking = _inverted(xp.sqrt(abs(values)), axes.T, seen, allowed / lengths, count)
    change = matmul(matmul(inverse, moving - hessian), inverse)
    return _Inverse(inverse - change, rank, lacking, count, sound & ~(against_wall & (slope > STEEP)))


def _directions(free: Array, active: Active | None, lengths: Array) -> tuple[Array, Array, Array]:
    """The projections on the directions that are allowed and on the rest, and how many are allowed.

    Giving the rest a unit curvature keeps them apart from the directions that the data lacks.
    """
    xp, info = namespace(lengths), np.finfo(lengths.dtype)
    allowed = xp.diag(free.astype(lengths.dtype))
    if active is not None:
        rows = finite_or(xp.where(free, active.jacobian / lengths, 0), 0)
        rows = rows / xp.maximum(xp.linalg.norm(rows, axis=1, keepdims=True), info.tiny)
        allowed = allowed - matmul(xp.linalg.pinv(rows, rtol=10 * max(rows.shape) * info.eps), rows)
    barred = xp.eye(len(free), dtype=lengths.dtype) - allowed
    return allowed, barred, xp.round(xp.trace(allowed)).astype(np.int32)


def _inverted(
    roots: Array, axes: Array, seen: Array, units: Array, allowed: Array
) -> tuple[Array, Array, Array]:
    """The first three fields of `_Inverse`, from the roots of the curvatures along the rows of `axes`."""
    xp = namespace(roots)
    root = matmul(xp.where(seen, 1 / roots, 0)[:, None] * axes, units)
    rank = allowed - (~seen).sum(dtype=np.int32)
    return matmul(root.T, root), rank, xp.linalg.norm(xp.where(seen[:, None], 0, axes), axis=0)
