"""The covariance of a fit's parameters, from the Jacobian at the minimum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.arrays import Array, constant, finite_or, matmul, namespace, take
from jaxfr._src.engine.jacobians import forwards, stencil
from jaxfr._src.engine.model import Data, Model
from jaxfr._src.io.result import Result
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.layout import Layout
from jaxfr._src.problem.parts import Squares

SINGULAR = 32  # roundings: a singular value this small, against the largest, is that of an exact degeneracy
INVOLVED_POWER = 0.25  # of eps: a parameter with more than this share in such a direction is not determined
ROWS_AT_ONCE = 64  # of a Jacobian that only reverse mode can give


class Fit(NamedTuple):
    """A fit at its minimum."""

    total: Array
    squares: Squares
    jacobian: Array  # (m, n), of the errors


def fit_at(model: Model, box: Box, data: Data, noise: Any, x: jax.Array) -> Fit:
    def errors(x: jax.Array, data: Data = data) -> tuple[jax.Array, Any]:
        total, parts = model.with_parts(x, data, noise)
        return parts.squares.errors, (total, parts.squares)

    if model.differences:
        points, slopes = stencil(box, x)
        everywhere, found = jax.vmap(errors)(points)
        return Fit(*take(found, 0), slopes(everywhere).T)
    if model.forward(x, data, noise):
        (_, found), columns = forwards(errors, x)
        return Fit(*found, columns.T)
    # A reverse rule may allow no second derivative.
    output, pull_back = jax.vjp(lambda x: errors(x, jax.lax.stop_gradient(data))[0], jax.lax.stop_gradient(x))

    def row(i: jax.Array) -> jax.Array:
        return pull_back(jax.nn.one_hot(i, len(output), dtype=output.dtype))[0]

    return Fit(
        *errors(x)[1], jax.lax.map(row, jnp.arange(len(output)), batch_size=min(ROWS_AT_ONCE, len(output)))
    )


def with_uncertainties(
    result: Result, layout: Layout, box: Box, x: Array, fit: Fit, tangent: Any, found: Array
) -> Result:
    """Add `cov`, `stderr`, `residuals`, `dof` and `at_bound`.

    Parameters that are held, whole or on a bound count as known. `tangent` is the Jacobian of the
    active constraints, or None: the covariance then lies along them.
    """
    xp, squares, eps, at_bound = namespace(x), fit.squares, np.finfo(x.dtype).eps, box.touches(x)
    free = ~at_bound & (box.scale > 0) & box.continuous
    jacobian = xp.where(free, xp.sqrt(squares.information)[..., None] * fit.jacobian, 0).astype(x.dtype)
    sound = found & xp.isfinite(jacobian).all()
    jacobian = xp.where(sound, jacobian, 0)

    inverse, rank, undetermined = _inverse(constant(jacobian), free, tangent)
    # The inverse changes by −C·dA·C, which is zero here and gives the error bars their derivative.
    change = matmul(matmul(constant(jacobian), inverse).T, matmul(jacobian - constant(jacobian), inverse))
    dof = squares.points - rank
    variance = xp.where(squares.absolute, 1, fit.total / xp.maximum(dof, 1).astype(x.dtype))
    cov = variance * (inverse - change - change.T)
    unknown = free & ((undetermined > eps**INVOLVED_POWER) | (~squares.absolute & (dof < 1)))
    diagonal = xp.diag(cov)
    stderr = xp.where(unknown, np.inf, xp.sqrt(xp.where(diagonal > 0, diagonal, 1)) * (diagonal > 0))
    cov = xp.where(unknown[:, None] & unknown, np.inf, cov)
    return dataclasses.replace(
        result,
        cov=xp.where(sound, cov, np.nan),
        stderr=layout.unflatten(xp.where(sound, stderr, np.nan)),
        residuals=squares.residuals,
        dof=dof,
        at_bound=layout.unflatten(at_bound & found),
    )


def _inverse(jacobian: Array, free: Array, tangent: Any) -> tuple[Array, Array, Array]:
    """The pseudo-inverse of JᵀJ, its rank, and each parameter's share in the directions that it lacks.

    It comes from J itself, with columns of unit length: forming JᵀJ would lose half the digits.
    """
    xp, n, info = namespace(jacobian), len(free), np.finfo(jacobian.dtype)
    largest = abs(jacobian).max(0)
    lengths = xp.where(largest > 0, largest * xp.linalg.norm(jacobian / largest, axis=0), 1)
    allowed = xp.diag(free.astype(jacobian.dtype))
    if tangent is not None:
        rows = finite_or(xp.where(free, tangent / lengths, 0), 0)
        rows = rows / xp.maximum(xp.linalg.norm(rows, axis=1, keepdims=True), info.tiny)
        allowed = allowed - matmul(xp.linalg.pinv(rows, rtol=10 * max(rows.shape) * info.eps), rows)
    # Rows for the directions that are not allowed keep those apart from the ones that the data lacks.
    barred = xp.eye(n, dtype=jacobian.dtype) - allowed
    stacked = xp.concatenate([matmul(jacobian / lengths, allowed), barred])
    # R is masked by hand, since mode="r" fails for a batch on Explicit mesh axes in JAX 0.10.
    packed, _ = xp.linalg.qr(stacked, mode="raw")
    _, values, axes = xp.linalg.svd(packed.T[:n] * xp.tri(n, dtype=packed.dtype).T)
    seen = values > SINGULAR * info.eps * values[0]
    root = matmul(xp.where(seen, 1 / values, 0)[:, None] * axes, allowed) / lengths
    rank = seen.sum(dtype=np.int32) - xp.round(xp.trace(barred)).astype(np.int32)
    return matmul(root.T, root), rank, xp.linalg.norm(xp.where(seen[:, None], 0, axes), axis=0)
