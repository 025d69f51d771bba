"""An evolution strategy, for ground where gradients mislead: plateaus, fine roughness and NaN.

It is matrix adaptation (Beyer and Sendhoff, 2017), which behaves like CMA-ES and needs no
decomposition. The learning rates are theirs. At large n it keeps no matrix, so that its cost is linear.
"""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, dot, matmul, matvec, namespace, outer, select, stored
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.search.design import uniforms
from jaxfr._src.search.minima import Points

OFFSPRING = 32  # about three times CMA-ES's default, which smooths over ripples
SHAPED_UP_TO = 40  # coordinates: beyond, learning a shape takes longer than a run lasts
WIDE = 0.25  # of the range: the first step size of a strategy that begins anywhere
LOCAL_STEP = 0.1  # one that begins at the leader has a step size between this and its square
LEVEL = 1e-3  # it has converged when its values spread over this share of their gap to the best
IDLE = 30  # or when its median has not fallen for this many generations, and n more

_WEIGHTS = np.maximum(np.log((OFFSPRING + 1) / 2) - np.log(np.arange(1, OFFSPRING + 1)), 0)
_WEIGHTS /= _WEIGHTS.sum()
_MASS = float(1 / np.sum(_WEIGHTS**2))  # how many points the weighted mean is worth
_EARLIER = np.tri(OFFSPRING, k=-1, dtype=bool)


class Strategy(NamedTuple):
    """A Gaussian in the unit cube. A size of zero means that the next generation begins a new one."""

    mean: Array
    size: Array
    shape: Array | None  # (n, n)
    path: Array
    best: Array  # the lowest median of a generation
    idle: Array  # generations since that fell
    local: Array  # whether it began at the leader

    @staticmethod
    def blank(x: Array) -> "Strategy":
        xp = namespace(x)
        zero, origin = xp.zeros((), x.dtype), xp.zeros_like(x)
        shape = xp.eye(len(x), dtype=x.dtype) if len(x) <= SHAPED_UP_TO else None
        return Strategy(origin, zero, shape, origin, zero + np.inf, xp.zeros((), np.int32), zero > 0)


def generation(
    objective: Objective, tally: Tally, strategy: Strategy, leader: Array, key: Array
) -> tuple[Tally, Strategy, Points]:
    """Sample the Gaussian, and move it towards its better points. Returns too the best of them."""
    box, xp, n = objective.box, objective.xp, objective.n
    u = uniforms(key, OFFSPRING + 1, objective)
    local = u[0, -1] < 0.5
    mean, size = select(
        local, (box.share(leader), LOCAL_STEP ** (1 + u[0, -2])), (u[0, :n], u.dtype.type(WIDE))
    )
    new = Strategy.blank(leader)._replace(mean=mean, size=size, local=local)
    mean, size, shape, path, best, idle, local = select(strategy.size == 0, new, strategy)

    z = _normal(u[1:, :n])
    steps = z if shape is None else matmul(z, shape.T)
    points = box.at(1 - abs(1 - (mean + size * steps) % 2))  # mirrored into the cube
    tally, values = objective.values(tally, points)
    rank = ((values < values[:, None]) | ((values == values[:, None]) & _EARLIER)).sum(-1)
    weights = xp.asarray(_WEIGHTS, u.dtype)[rank][:, None]

    rate = (_MASS + 2) / (n + _MASS + 5)
    mean = mean + size * (weights * steps).sum(0)
    path = (1 - rate) * path + (_MASS * rate * (2 - rate)) ** 0.5 * (weights * z).sum(0)
    if shape is not None:
        one = 2 / ((n + 1.3) ** 2 + _MASS)
        many = min(1 - one, 2 * (_MASS - 2 + 1 / _MASS) / ((n + 2) ** 2 + _MASS))
        pull = one * outer(matvec(shape, path), path) + many * matmul((weights * steps).T, z)
        shape = (1 - (one + many) / 2) * shape + pull / 2
    size = xp.minimum(size * xp.exp(rate / 2 * (dot(path, path) / n - 1)), 1 / LEVEL)

    median, lowest = xp.where(rank == OFFSPRING // 2, values, 0).sum(), values.min()
    idle = xp.where(median < best, 0, idle + 1)
    level = median - lowest <= LEVEL * (median - tally.fun)
    over = level | (idle > IDLE + n) | ~(size * abs(steps).max() > 16 * np.finfo(u.dtype).eps)
    strategy = Strategy(mean, xp.where(over, 0, size), shape, path, xp.minimum(best, median), idle, local)
    return tally, strategy, Points(points[values.argmin()], lowest)


def _normal(u: Array) -> Array:
    """Box and Muller's transform, with each row of the first half paired with one of the second."""
    xp, half = namespace(u), len(u) // 2
    radius, angle = xp.sqrt(-2 * xp.log1p(-u[:half])), 2 * np.pi * u[half:]
    return stored(xp.concatenate([radius * xp.cos(angle), radius * xp.sin(angle)]))
