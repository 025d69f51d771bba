"""The covariance of a fit's parameters, from the Jacobian at the minimum."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.engine.jacobians import forwards
from jaxfr._src.engine.model import Data, Model
from jaxfr._src.io.result import Result
from jaxfr._src.problem.box import Box

SINGULAR = 32  # roundings: a singular value this small, against the largest, is that of an exact degeneracy
INVOLVED_POWER = 0.25  # of eps: a parameter with more than this share in such a direction is not determined
ROWS_AT_ONCE = 64  # of a Jacobian that only reverse mode can give


def with_uncertainties(
    result: Result,
    model: Model,
    box: Box,
    data: Data,
    noise: Any,
    x: jax.Array,
    tangent: Any,
    found: jax.Array,
) -> Result:
    """Add `cov`, `stderr`, `residuals`, `dof` and `at_bound`.

    Parameters that are held, whole or on a bound count as known. `tangent` is the Jacobian of the
    active constraints, or None: the covariance then lies along them.
    """
    total, parts = model.with_parts(x, data, noise)
    squares, eps = parts.squares, jnp.finfo(x.dtype).eps
    at_bound = ((x <= box.lower) | (x >= box.upper)) & (box.scale > 0)
    free = ~at_bound & (box.scale > 0) & box.continuous
    jacobian = jnp.sqrt(squares.information)[..., None] * _jacobian(model, box, data, noise, x)
    jacobian = jnp.where(free, jacobian, 0).astype(x.dtype)
    sound = found & jnp.all(jnp.isfinite(jacobian))
    jacobian = jnp.where(sound, jacobian, 0)

    inverse, rank, undetermined = _inverse(jax.lax.stop_gradient(jacobian), free, tangent)
    # The inverse changes by −C·dA·C, which is zero here and gives the error bars their derivative.
    change = _product(jacobian - jax.lax.stop_gradient(jacobian), inverse)
    change = _product(_product(jax.lax.stop_gradient(jacobian), inverse).T, change)
    dof = squares.points - rank
    variance = jnp.where(squares.absolute, 1, total / jnp.maximum(dof, 1).astype(x.dtype))
    cov = variance * (inverse - change - change.T)
    unknown = free & ((undetermined > eps**INVOLVED_POWER) | (~squares.absolute & (dof < 1)))
    diagonal = jnp.diag(cov)
    stderr = jnp.where(unknown, jnp.inf, jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1)) * (diagonal > 0))
    cov = jnp.where(unknown[:, None] & unknown, jnp.inf, cov)
    return dataclasses.replace(
        result,
        cov=jnp.where(sound, cov, jnp.nan),
        stderr=model.layout.unflatten(jnp.where(sound, stderr, jnp.nan)),
        residuals=squares.residuals,
        dof=dof,
        at_bound=model.layout.unflatten(at_bound & found),
    )


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.dot(a, b, precision="highest")


def _jacobian(model: Model, box: Box, data: Data, noise: Any, x: jax.Array) -> jax.Array:
    def errors(x: jax.Array, data: Data = data) -> jax.Array:
        return model.with_parts(x, data, noise)[1].squares.errors

    if model.forward(x, data, noise):
        return forwards(lambda x: (errors(x), None), x)[1].T
    x, data = jax.lax.stop_gradient((x, data))  # a reverse rule may allow no second derivative
    output, pull_back = jax.vjp(lambda x: errors(x, data), x)

    def row(i: jax.Array) -> jax.Array:
        return pull_back(jax.nn.one_hot(i, len(output), dtype=output.dtype))[0]

    return jax.lax.map(row, jnp.arange(len(output)), batch_size=min(ROWS_AT_ONCE, len(output)))


def _inverse(jacobian: jax.Array, free: jax.Array, tangent: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The pseudo-inverse of JᵀJ, its rank, and each parameter's share in the directions that it lacks.

    It comes from J itself, with columns of unit length: forming JᵀJ would lose half the digits.
    """
    n, eps = len(free), jnp.finfo(jacobian.dtype).eps
    largest = jnp.max(jnp.abs(jacobian), axis=0)
    lengths = jnp.where(largest > 0, largest * jnp.linalg.norm(jacobian / largest, axis=0), 1)
    allowed = jnp.diag(free.astype(jacobian.dtype))
    if tangent is not None:
        rows = jnp.where(free, tangent / lengths, 0)
        rows = rows / jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), jnp.finfo(rows.dtype).tiny)
        allowed -= _product(jnp.linalg.pinv(rows), rows)
    # Rows for the directions that are not allowed keep those apart from the ones that the data lacks.
    barred = jnp.eye(n, dtype=jacobian.dtype) - allowed
    stacked = jnp.concatenate([_product(jacobian / lengths, allowed), barred])
    # R is masked by hand, since mode="r" fails for a batch on Explicit mesh axes in JAX 0.10.
    packed, _ = jnp.linalg.qr(stacked, mode="raw")
    _, values, axes = jnp.linalg.svd(packed.T[:n] * jnp.tri(n, dtype=packed.dtype).T)
    seen = values > SINGULAR * eps * values[0]
    root = _product(jnp.where(seen, 1 / values, 0)[:, None] * axes, allowed) / lengths
    rank = jnp.sum(seen, dtype=jnp.int32) - jnp.round(jnp.trace(barred)).astype(jnp.int32)
    return _product(root.T, root), rank, jnp.linalg.norm(jnp.where(seen[:, None], 0, axes), axis=0)
