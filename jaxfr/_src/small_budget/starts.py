"""Where the next descent begins: at the point seen that is furthest from any better one.

That is the idea of multi-level single linkage (Rinnooy Kan and Timmer, 1987), with no radius to choose.
"""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, finite_or, namespace, norm, select
from jaxfr._src.evaluation.keys import uniform
from jaxfr._src.problem.box import Box

LOG_SHARE = 0.8  # of the points are log-uniform where a range spans decades, which is then mostly meant
REACH, MOST_GROWTHS = 4.0, 6  # on an open side, points may lie this much further after each early descent


def random_point(box: Box, key: Array, descents: Array) -> Array:
    xp, dtype = box.xp, box.lower.dtype
    u = uniform(key, (len(box.lower) + 2,), dtype)
    lower, upper = box.region(REACH ** (u[0] * xp.minimum(descents, MOST_GROWTHS).astype(dtype)))
    by_log = box.region()[0] * xp.exp(u[2:] * box.log_range)
    x = xp.where((u[1] < LOG_SHARE) & (box.log_range != 0), by_log, box.between(lower, upper, u[2:]))
    return box.rounded(box.clip(x))


def apart(box: Box, points: Array, x: Array) -> Array:
    """How far each point is from x along each range, on a log scale if that spans decades."""
    by_log = box.xp.log(points / x) / box.log_range
    return abs(finite_or(box.xp.where(box.log_range != 0, by_log, box.apart(points, x) / box.unit), 0))


class Seen(NamedTuple):
    """The best points that have been looked at, or at which descents have ended."""

    x: Array
    value: Array  # inf for an empty place
    room: Array  # the distance to the nearest better point; negative for a point that is not to be a start

    @staticmethod
    def none(size: int, x: Array) -> "Seen":
        xp = namespace(x)
        return Seen(xp.broadcast_to(x, (size, len(x))), *(xp.full(size, a, x.dtype) for a in (np.inf, -1)))

    def with_point(self, box: Box, x: Array, value: Array, may_start: Array) -> "Seen":
        """It takes the place of the worst."""
        xp, distances = box.xp, norm(apart(box, self.x, x))
        room = xp.where(self.value > value, xp.minimum(self.room, distances), self.room)
        own = xp.where(self.value <= value, distances, np.inf).min()
        new = Seen(x[None], value, xp.where(may_start & (value < np.inf), own, -1))
        return select(self._is(self.value.argmax()), new, self._replace(room=room))

    @property
    def has_start(self) -> Array:
        return self.room.max() >= 0

    @property
    def start(self) -> Array:
        return self.x[self.room.argmax()]

    def started(self, others_too: Array) -> "Seen":
        used = self._is(self.room.argmax()) | others_too
        return self._replace(room=namespace(self.room).where(used, -1, self.room))

    def _is(self, index: Array) -> Array:
        return np.arange(len(self.room), dtype=np.int32) == index.astype(np.int32)
