"""Fresh starts, which owe nothing to what has been found: random points, and even designs."""

import functools
import itertools

import numpy as np

from jaxfr._src.arrays.portable import Array, namespace, possibly, stored
from jaxfr._src.evaluation.keys import uniform
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.problem.box import Box

LOG_SHARE = 0.5  # of starts are log-uniform where a range spans decades, since either scale may be meant
LOG_SHARE_FROM_ZERO = 0.1  # a range that ends at zero is less often meant so
SMALLEST_FROM_ZERO = 1e-6  # and has no smallest size, so this share of its width stands in
FIRST_REACH = 4**4  # on an open side, starts lie up to this many times max(|x0|, 1) from the guess,
REACH_GROWTH, MOST_GROWTHS = 4, 10  # and this much further on each of the first restarts
EXTRAS = 2  # a start takes two uniform numbers beyond its coordinates: for its scale and its reach


def uniforms(key: Array, rows: int, objective: Objective, extras: int = EXTRAS) -> Array:
    return uniform(key, (rows, objective.n + extras), objective.dtype)


def reach(objective: Objective, restarts: Array) -> Array | float:
    """A box with no guess has no open side, so its designs need not depend on the search's progress."""
    if objective.box.guess is None:
        return FIRST_REACH
    return FIRST_REACH * REACH_GROWTH ** objective.xp.minimum(restarts, MOST_GROWTHS).astype(objective.dtype)


def place(box: Box, u: Array, reach: Array | float = FIRST_REACH) -> Array:
    """The points of the box for rows of n + EXTRAS uniform numbers."""
    xp, fraction, scale = box.xp, u[..., :-EXTRAS], u[..., -2:-1]
    lower, upper = box.region(1.0 if box.guess is None else reach ** u[..., -1:])
    near, far = xp.where(lower >= 0, lower, upper), xp.where(lower >= 0, upper, lower)
    x = box.between(lower, upper, fraction)
    if possibly(
        by_log := xp.where(near == 0, scale < LOG_SHARE_FROM_ZERO, (scale < LOG_SHARE) & (box.log_range != 0))
    ):
        x = xp.where(
            by_log, far * xp.exp(fraction * xp.log(xp.where(near == 0, SMALLEST_FROM_ZERO, near / far))), x
        )
    return stored(box.rounded(box.clip(x)))


def lattices(shifts: Array, size: int) -> Array:
    """An even design of `size` points in the unit cube for each row of `shifts`."""
    sums = _lattice(size, shifts.shape[1]).astype(shifts.dtype) + shifts[:, None]
    return sums - namespace(sums).floor(sums)


def led_by(leading: Array, designs: Array) -> Array:
    """The designs with their first coordinates, which are the most even, in the `leading` places."""
    xp = namespace(leading)
    order = xp.where(leading, leading.cumsum(), leading.sum() + (~leading).cumsum()) - 1
    return namespace(designs).concatenate([designs[..., order], designs[..., -EXTRAS:]], axis=-1)


@functools.lru_cache(32)
def _lattice(size: int, dimensions: int) -> np.ndarray:
    """The first points of a Korobov lattice, whose leading coordinates keep its points furthest apart.

    It covers as evenly as a Sobol design, without the second that importing `scipy.stats` takes.
    """
    prime = next(p for p in itertools.count(size) if all(p % factor for factor in range(2, p)))
    multiples = np.arange(prime)[:, None]

    def points(base: int, count: int) -> np.ndarray:
        powers = np.resize([pow(base, power, prime) for power in range(prime - 1)], count)  # they repeat
        return multiples * powers % prime / prime

    def spacing(base: int) -> float:
        lattice = points(base, min(dimensions, prime))
        return np.log(np.cumsum(np.minimum(lattice, 1 - lattice)[1:] ** 2, axis=1).min(axis=0)).sum()

    return points(max(range(2, prime // 2 + 1), key=spacing), dimensions)[:size]
