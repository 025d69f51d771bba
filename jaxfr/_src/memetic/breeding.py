"""Choosing parents and moves. A move's odds follow its recent reward for cost (probability matching)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, dot, namespace, select
from jaxfr._src.memetic.moves import Family, Move
from jaxfr._src.problem.box import Box
from jaxfr._src.search.minima import Points

ELITISM = 0.5  # how often a parent gives way to a better rival
MEMORY = 0.95  # a move's record fades by this with each use, so it reflects the last twenty
LEAST_ODDS = 0.05  # every move keeps this chance, in case the search changes character
FIRST_TICKS = 30  # an untried move is credited with one reward for about one descent
CHOICES = 7  # the uniform numbers that one child takes, beyond one for each coordinate


class Credit(NamedTuple):
    reward: Array  # (moves,)
    ticks: Array

    @staticmethod
    def even(xp: Any, moves: int, dtype: Any) -> "Credit":
        return Credit(xp.ones(moves, dtype), xp.full(moves, FIRST_TICKS, dtype))

    def earn(self, move: Array, reward: Array, ticks: Array) -> "Credit":
        """Credit each lane's descent to its move. An index that is no move's earns nothing."""
        used = (move == np.arange(len(self.reward), dtype=np.int32)[:, None]).astype(reward.dtype)
        fade = MEMORY ** used.sum(-1)
        return Credit(
            fade * self.reward + dot(used, reward), fade * self.ticks + dot(used, ticks.astype(used.dtype))
        )

    def odds(self, allowed: Array) -> Array:
        xp = namespace(self.reward)
        rate = xp.where(allowed, (self.reward + LEAST_ODDS) / self.ticks, 0)
        return xp.where(allowed, rate / rate.sum() + LEAST_ODDS, 0)


def breed(
    box: Box, population: Points, moves: Sequence[Move], odds: Array, slot: Array, anywhere: Array, u: Array
) -> tuple[Array, Array, Array]:
    """For the member in each `slot`, from n + CHOICES uniform numbers: a child, its parent and its move."""
    xp, (x, value), genes, choices = box.xp, population, u[:, :-CHOICES], u[:, -CHOICES:]
    present = value < np.inf
    count, order = present.sum(dtype=u.dtype), value.argsort(stable=True).astype(slot.dtype)
    rival, mate, other = order[(choices[:, :3].T * count).astype(slot.dtype)]
    parent = xp.where(present[slot] & (choices[:, 3] < ELITISM) & (value[rival] < value[slot]), rival, slot)
    # The better half give the mean, but at least n members do, since a mean of fewer is mostly noise.
    last = clip((count - 1) / 2, genes.shape[1] - 1, count - 1).astype(slot.dtype)
    better = present & (value <= value[order[last]])
    mean = xp.where(better[:, None], x / better.sum(dtype=u.dtype), 0).sum(0)
    family = Family(x[parent], x[mate], x[other], mean, anywhere, genes, choices[:, 5:], box.integer)

    edges = dot(np.tri(len(odds), dtype=odds.dtype), odds)
    move = xp.where(present[parent], (edges[:-1] <= choices[:, 4:5] * edges[-1]).sum(-1, dtype=np.int32), 0)
    child = moves[0](family)
    for index, make in enumerate(moves[1:], 1):
        child = select(move == index, make(family), child)
    # Mirror it at the bounds: clipping would heap children up on them.
    inside = box.clip(child)
    return box.clip(inside + (inside - child)), parent, move
