"""Each lane's BFGS estimate B of the Lagrangian's Hessian, which can solve with B + damping·I + AᵀWA.

The rules of `directions` keep the inverse instead, which is quicker but cannot take the constraints' rows.
"""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import (
    Array,
    diagonal,
    dot,
    matmul,
    matvec,
    namespace,
    outer,
    restricted,
    select,
    solve,
    solve_positive,
    vecmat,
)

DENSE_UP_TO = 64  # coordinates, or as many as there are constraints: then B is no larger than the Jacobian
PAIRS = 16  # the updates that a low-rank estimate holds before it begins again
POWELL = 0.2  # an update keeps at least this share of the curvature along its step, so B stays positive


class Dense(NamedTuple):
    matrix: Array

    def times(self, vectors: Array) -> Array:
        """B·v for (lanes, k, n) vectors."""
        return matmul(vectors, self.matrix)

    def updated(self, added: Array, removed: Array, curvature: Array) -> "Dense":
        """B + added·addedᵀ − removed·removedᵀ. `curvature` is the one that the step met."""
        return Dense(self.matrix + outer(added, added) - outer(removed, removed))

    def solve(self, damping: Array, rows: Array, free: Array, b: Array) -> Array:
        """(B + damping·I + rowsᵀ·rows)⁻¹·b, over the free coordinates."""
        whole = self.matrix + matmul(rows.mT, rows)
        ridge = damping[:, None] + 4 * np.finfo(b.dtype).eps * diagonal(whole)
        return solve_positive(restricted(whole, free, ridge), namespace(b).where(free, b, 0)[:, :, None])[
            :, :, 0
        ]


class LowRank(NamedTuple):
    """level·I + Σ ±v·vᵀ over the latest updates, so that memory is linear in n."""

    level: Array
    vectors: Array  # (lanes, 2·PAIRS, n): added and removed in turn
    updates: Array

    @property
    def signs(self) -> np.ndarray:
        return np.array([1, -1] * PAIRS, self.level.dtype)

    def times(self, vectors: Array) -> Array:
        return self.level[:, None, None] * vectors + matmul(
            self.signs * matmul(vectors, self.vectors.mT), self.vectors
        )

    def updated(self, added: Array, removed: Array, curvature: Array) -> "LowRank":
        xp = namespace(added)
        vectors = xp.concatenate([added[:, None], removed[:, None], self.vectors[:, :-2]], axis=1)
        anew = LowRank(curvature, xp.zeros_like(vectors), xp.zeros_like(self.updates))
        return select(self.updates < PAIRS, LowRank(self.level, vectors, self.updates + 1), anew)

    def solve(self, damping: Array, rows: Array, free: Array, b: Array) -> Array:
        """By the Woodbury identity."""
        xp = namespace(b)
        level, b = (self.level + damping)[:, None], xp.where(free, b, 0)
        factors = xp.where(free[:, None], xp.concatenate([self.vectors, rows], axis=1), 0)
        signs = np.concatenate([self.signs, np.ones(rows.shape[1], b.dtype)])
        small = level[:, None] * np.diag(signs) + matmul(factors, factors.mT)
        return (b - vecmat(solve(small, matvec(factors, b)[:, :, None])[:, :, 0], factors)) / level


Hessian = Dense | LowRank


def identity(x: Array, rows: int) -> Hessian:
    xp, (lanes, n) = namespace(x), x.shape
    if n <= max(DENSE_UP_TO, rows):
        return Dense(xp.broadcast_to(xp.eye(n, dtype=x.dtype), (lanes, n, n)))
    # It counts as full, so that its first step sets its level.
    return LowRank(
        xp.ones(lanes, x.dtype), xp.zeros((lanes, 2 * PAIRS, n), x.dtype), xp.full(lanes, PAIRS, np.int32)
    )


def bfgs_update(hessian: Hessian, s: Array, y: Array, wanted: Array) -> Hessian:
    """Take in a step `s` that changed the gradient by `y`, with Powell's (1978) damping."""
    xp, bs = namespace(s), hessian.times(s[:, None])[:, 0]
    sbs, sy = dot(s, bs), dot(s, y)
    share = xp.where(sy < POWELL * sbs, (1 - POWELL) * sbs / (sbs - sy), 1)[:, None]
    y = share * y + (1 - share) * bs
    added, removed = y / xp.sqrt(dot(s, y))[:, None], bs / xp.sqrt(sbs)[:, None]
    usable = wanted & xp.isfinite(dot(added, added) + dot(removed, removed))
    return select(usable, hessian.updated(added, removed, dot(s, y) / dot(s, s)), hessian)
