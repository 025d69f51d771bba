"""The population of minima: how a child gains a place in it, and when it is begun again."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, concatenate, namespace, select
from jaxfr._src.problem.box import Box
from jaxfr._src.search.minima import Points, coincide, same_depth

FIRST_SIZE = 16  # members, or half the lanes if that is more
GROWTH = 4  # each restart doubles the size, up to this many times the first
STALL = 6  # a population has stalled after this many descents for each member with no new leader
STALL_AMONG_INTEGERS = 4  # times as many: every choice of integers is a minimum, and a descent does less


class Epoch(NamedTuple):
    """The life of one population, from fresh starts to a stall."""

    number: Array
    size: Array
    started: Array  # descents begun; members take their turns as parents by this count
    idle: Array  # descents ended since the leader changed

    def stalled(self, box: Box) -> Array:
        return self.idle > STALL * self.size * (1 if box.integer is None else STALL_AMONG_INTEGERS)

    def next(self, most: int) -> "Epoch":
        zero = 0 * self.idle
        return Epoch(self.number + 1, namespace(zero).minimum(2 * self.size, most), zero, zero)


def first_size(lanes: int) -> int:
    return max(FIRST_SIZE, lanes // 2)


def challenge(box: Box, population: Points, children: Points, parent: Array) -> tuple[Points, Array]:
    """Let each child challenge its parent, or its double if it has one, so that variety lasts.

    A double is in the same place, or as deep. Returns the population, and which children are new to it.
    """
    xp, size, (x, value) = box.xp, len(population.value), concatenate(population, children)
    earlier = np.tri(len(children.value), len(value), size - 1, dtype=bool)
    pairs = (children.value[:, None] < np.inf) & (value < np.inf) & earlier
    double = coincide(box, children.x, x, pairs) | (same_depth(children.value, value, value.min(), 0) & pairs)
    is_double = double.any(-1)
    rival = xp.where(is_double, double.argmax(-1).astype(parent.dtype), parent)
    bids = xp.where(rival[:, None] == np.arange(size, dtype=rival.dtype), children.value[:, None], np.inf)
    winners = Points(children.x[bids.argmin(0)], bids.min(0))
    novel = ~is_double & (children.value < population.value[parent])
    return select(winners.value < population.value, winners, population), novel
