"""BFGS estimates B of the Lagrangian's Hessian, which can solve with B + damping·I + AᵀWA."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.descent.directions import dot, times
from jaxfr._src.descent.linear import solve_positive
from jaxfr._src.trees import select

DENSE_UP_TO = 64  # coordinates, or as many as there are constraints: then B is no larger than the Jacobian
PAIRS = 16  # the updates that a low-rank estimate holds before it begins again
POWELL = 0.2  # an update keeps at least this share of the curvature along its step, so B stays positive


class Dense(NamedTuple):
    matrix: jax.Array

    def times(self, v: jax.Array) -> jax.Array:
        return times(self.matrix, v)

    def updated(self, added: jax.Array, removed: jax.Array, curvature: jax.Array) -> "Dense":
        """B + added·addedᵀ − removed·removedᵀ. `curvature` is the one that the step met."""
        return Dense(self.matrix + added[:, None] * added - removed[:, None] * removed)

    def solve(self, damping: jax.Array, rows: jax.Array, free: jax.Array, b: jax.Array) -> jax.Array:
        """(B + damping·I + rowsᵀ·rows)⁻¹·b, over the free coordinates."""
        whole = self.matrix + times(rows.T, rows)
        ridge = damping + 4 * jnp.finfo(b.dtype).eps * jnp.diag(whole)
        matrix = jnp.where(free[:, None] & free, whole, 0) + jnp.diag(jnp.where(free, ridge, 1))
        return solve_positive(matrix, jnp.where(free, b, 0))


class LowRank(NamedTuple):
    """level·I + Σ ±v·vᵀ over the latest updates, so that memory is linear in n."""

    level: jax.Array
    vectors: jax.Array  # (2·PAIRS, n): added and removed in turn
    updates: jax.Array

    @property
    def signs(self) -> jax.Array:
        return jnp.tile(jnp.array([1, -1], self.level.dtype), PAIRS)

    def times(self, v: jax.Array) -> jax.Array:
        return self.level * v + times(self.signs * times(self.vectors, v), self.vectors)

    def updated(self, added: jax.Array, removed: jax.Array, curvature: jax.Array) -> "LowRank":
        vectors = jnp.concatenate([jnp.stack([added, removed]), self.vectors[:-2]])
        anew = LowRank(curvature, jnp.zeros_like(vectors), jnp.zeros_like(self.updates))
        return select(self.updates < PAIRS, LowRank(self.level, vectors, self.updates + 1), anew)

    def solve(self, damping: jax.Array, rows: jax.Array, free: jax.Array, b: jax.Array) -> jax.Array:
        """By the Woodbury identity."""
        level, b = self.level + damping, jnp.where(free, b, 0)
        factors = jnp.where(free, jnp.concatenate([self.vectors, rows]), 0)
        signs = jnp.concatenate([self.signs, jnp.ones(len(rows), b.dtype)])
        small = level * jnp.diag(signs) + times(factors, factors.T)
        return (b - times(jnp.linalg.solve(small, times(factors, b)), factors)) / level


Hessian = Dense | LowRank


def identity(x: jax.Array, rows: int) -> Hessian:
    if len(x) <= max(DENSE_UP_TO, rows):
        return Dense(jnp.eye(len(x), dtype=x.dtype))
    # It counts as full, so that its first step sets its level.
    return LowRank(jnp.ones((), x.dtype), jnp.zeros((2 * PAIRS, len(x)), x.dtype), jnp.int32(PAIRS))


def bfgs_update(hessian: Hessian, s: jax.Array, y: jax.Array, wanted: jax.Array) -> Hessian:
    """Take in a step `s` that changed the gradient by `y`, with Powell's (1978) damping."""
    bs = hessian.times(s)
    sbs, sy = dot(s, bs), dot(s, y)
    share = jnp.where(sy < POWELL * sbs, (1 - POWELL) * sbs / (sbs - sy), 1)
    y = share * y + (1 - share) * bs
    added, removed = y / jnp.sqrt(dot(s, y)), bs / jnp.sqrt(sbs)
    usable = wanted & jnp.isfinite(dot(added, added) + dot(removed, removed))
    return select(usable, hessian.updated(added, removed, dot(s, y) / dot(s, s)), hessian)
