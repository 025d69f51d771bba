"""Solving with the Hessian of the free coordinates, which may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import largest, norm

DENSE_LIMIT = 200
Operator = Callable[[jax.Array], jax.Array]


class Inverse(NamedTuple):
    solve: Operator  # finite whatever the Hessian
    is_regular: Callable[[], jax.Array]  # whether the Hessian is positive definite


def invert(hessian: Operator, free: jax.Array, dtype: jnp.dtype, chunk_size: int | None) -> Inverse:
    """The inverse of a Hessian given as a product, whose other rows and columns are zero."""
    if len(free) <= DENSE_LIMIT:
        matrix = jax.lax.map(
            hessian, jnp.eye(len(free), dtype=dtype), batch_size=min(chunk_size or 32, len(free))
        )
        # The products become columns, as eigh stores them. As rows, XLA on a CPU carries eigh's layout
        # back into fun, where an FFT fails on it.
        return _dense(jax.lax.stop_gradient(matrix.T), free)
    return _iterative(hessian, free, dtype)


def _finite(array: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _equilibrate(diagonal: jax.Array) -> jax.Array:
    """Weights that bring a matrix's diagonal to 1, so that units do not decide what is singular."""
    return jnp.where(diagonal > 0, 1 / jnp.sqrt(diagonal), 0)


def _dense(matrix: jax.Array, free: jax.Array) -> Inverse:
    """The pseudo-inverse over the directions of positive curvature."""
    weight = _equilibrate(_finite(jnp.diag(matrix)))
    curvatures, axes = jnp.linalg.eigh(weight[:, None] * _finite(matrix) * weight)
    curved = curvatures > jnp.finfo(matrix.dtype).eps ** 0.75 * curvatures[-1]

    def solve(b: jax.Array) -> jax.Array:
        along = jnp.where(curved, 1 / curvatures, 0) * jnp.dot(weight * b, axes, precision="highest")
        return weight * jnp.dot(axes, along, precision="highest")

    return Inverse(solve, lambda: (jnp.sum(curved) == jnp.sum(free)) & jnp.all(jnp.isfinite(matrix)))


def _iterative(hessian: Operator, free: jax.Array, dtype: jnp.dtype) -> Inverse:
    """Conjugate gradients, which give zero where they make no headway."""
    probes = jax.random.rademacher(jax.random.key(0), (4, len(free)), dtype)
    row_sizes = jnp.mean(jnp.abs(jax.lax.map(hessian, probes)), axis=0)
    weight = _equilibrate(_finite(jax.lax.stop_gradient(row_sizes)))

    def scaled(v: jax.Array) -> jax.Array:
        return weight * hessian(weight * v)

    def attempt(b: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The solution of the scaled system, and its relative residual."""
        v, _ = jax.scipy.sparse.linalg.cg(scaled, b, tol=float(jnp.finfo(dtype).eps) ** 0.8)
        return v, norm(scaled(v) - b) / norm(b)

    def solve(b: jax.Array) -> jax.Array:
        size = largest(weight * b)
        v, residual = attempt(weight * b / size)
        return jnp.where(residual < 1, weight * v * size, 0)

    def is_regular() -> jax.Array:
        b = jnp.where(free, jax.random.normal(jax.random.key(1), free.shape, dtype), 0)
        v, residual = attempt(b)
        return ~jnp.any(free) | ((residual < jnp.finfo(dtype).eps ** 0.4) & (jnp.sum(v * b) > 0))

    return Inverse(solve, is_regular)
