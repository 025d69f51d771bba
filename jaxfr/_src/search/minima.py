"""The list of the best distinct minima that descents have reached."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, concatenate, namespace, take
from jaxfr._src.problem.box import Box

SAME_DEPTH = 1e-5  # of the gap to the best: ten times the precision of a descent that trails


class Points(NamedTuple):
    x: Array  # (m, n)
    value: Array  # (m,); inf for an empty place

    @staticmethod
    def empty(count: int, x: Array) -> "Points":
        xp = namespace(x)
        return Points(xp.broadcast_to(x, (count, len(x))), xp.full(count, np.inf, x.dtype))

    def best(self) -> "Points":
        return take(self, self.value.argmin())

    def led_by(self, others: "Points") -> "Points":
        """These points, with as many `others` in their first places as there is room for."""
        return take(concatenate(others, take(self, slice(len(others.value), None))), slice(len(self.value)))


def rounding(value: Array) -> Array:
    """How far apart rounding can leave two descents that end at this value."""
    return np.finfo(value.dtype).eps ** 0.6 * abs(value)


def same_depth(mine: Array, theirs: Array, best: Array, margin: Array | float) -> Array:
    """Which of the values `mine` equal which of `theirs`, as symmetric copies of a minimum do."""
    tie = margin + rounding(theirs) + SAME_DEPTH * (theirs - best)
    return (abs(mine[:, None] - theirs) <= tie) & (theirs < np.inf)


def merge(
    box: Box, minima: Points, new: Points, isolated: Array, best: Array, margin: Array
) -> tuple[Points, Array, Array]:
    """The best distinct points of both, in order.

    A newcomer as deep as another point may lie with it on one flat valley, so it is kept out unless
    it is known to be `isolated`. Returns too which newcomers were, and that other point for each.
    """
    xp, keep, (x, value) = box.xp, len(minima.value), concatenate(minima, new)
    earlier = np.tri(len(value), k=-1, dtype=bool)
    together = coincide(box, x, x, value[:, None] + value < np.inf)
    beaten = (together & ((value < value[:, None]) | ((value == value[:, None]) & earlier))).any(-1)
    twins = same_depth(new.value, value, best, margin) & earlier[keep:] & ~together[keep:]
    doubtful = twins.any(-1) & ~isolated & ~together[keep:, :keep].any(-1) & ~beaten[keep:]
    value = xp.where(beaten | xp.concatenate([np.zeros(keep, bool), doubtful]), np.inf, value)
    merged = take(Points(x, value), value.argsort(stable=True)[:keep])
    return merged, doubtful & (new.value < merged.value[-1]), x[twins.argmax(-1)]


def coincide(box: Box, these: Array, those: Array, wanted: Array) -> Array:
    """Which of `these` points are in the same place as which of `those`, among the `wanted` pairs."""
    if box.xp is not np:
        return box.same_place(these[:, None], those) & wanted
    rows, columns = wanted.nonzero()  # most lanes have not ended, and the host can pass them over
    found = np.zeros_like(wanted)
    found[rows, columns] = box.same_place(these[rows], those[columns])
    return found
