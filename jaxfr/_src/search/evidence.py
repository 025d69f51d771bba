"""The evidence that nothing lower is left to find: fresh starts that reach the best minimum again."""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.engine.arrays import Array, clip, finite_or, namespace
from jaxfr._src.engine.objective import Objective
from jaxfr._src.problem.box import Box
from jaxfr._src.search.minima import Points, coincide, rounding

MOST_COPIES = 3  # of the best minimum raise the hits wanted; symmetric copies can be countless
HITS_PER_COPY = 12  # for each equal minimum beside the first: with fewer, one of four often goes unlisted
CLEAR_FALL = 10  # tolerances: a descent that fell by this many did not start on a plateau


class Evidence(NamedTuple):
    record: Array  # the lowest value that a descent has ended at
    hits: Array  # fresh starts that reached it
    tries: Array  # fresh starts that have ended since it was found
    misses: Array  # and since one last confirmed it
    copies: Array  # listed minima that are as low
    rivalled: Array  # whether the next minimum is within |record| of it, so that it does not stand out
    lowest_start: Array  # the lowest |f| at a fresh start: what tells a value from zero
    walled: Array  # whether the record's descent ended against values that are not finite

    @staticmethod
    def none(xp: Any, dtype: Any) -> "Evidence":
        inf, zero = xp.full((), np.inf, dtype), xp.zeros((), np.int32)
        return Evidence(inf, zero, zero, zero, zero + 1, zero > 0, inf, zero > 0)

    @property
    def zero(self) -> Array:
        """Values under this are the rounding errors of an exact fit."""
        return np.finfo(self.record.dtype).eps * finite_or(self.lowest_start, 0)

    def ties(self, value: Array, tolerance: Array | float) -> Array:
        """Whether `value` is the record, for all that rounding and the user's tolerance can tell."""
        return abs(value - self.record) < rounding(self.record) + self.zero + tolerance

    def weight(self, wanted: int, least: Array | int = 0) -> Array:
        """The hits, as a share of those `wanted`, which equal minima raise since they hint at more."""
        xp = namespace(self.record)
        hits, others, least = xp.array([self.hits, self.copies - 1, least], self.record.dtype)
        return hits / xp.maximum(wanted * (1 + others**2 / 2), least)


def weigh(
    evidence: Evidence,
    objective: Objective,
    before: Points,
    minima: Points,
    lanes: Lanes,
    fresh: Array,
    tolerance: Array,
) -> tuple[Evidence, Array]:
    """Count the lanes that are done. Returns too whether one found a lower minimum, which ends the count."""
    xp = objective.xp
    ends, fresh = xp.where(lanes.done, lanes.value, np.inf), fresh & lanes.done
    lowest, starts = ends.min(), xp.where(fresh, abs(lanes.first_value), np.inf)
    now = evidence._replace(
        record=xp.minimum(evidence.record, lowest),
        lowest_start=xp.minimum(evidence.lowest_start, starts.min()),
    )
    moved = ~objective.box.same_place(before.x[0], minima.x[0]) | (evidence.record == np.inf)
    improved = (lowest < evidence.record) & moved & ~now.ties(evidence.record, tolerance)

    best = now.ties(minima.value, tolerance) | (minima.value == now.record)
    new_hits = (fresh & _reached(now, objective, minima.x, best, lanes, tolerance)).sum(dtype=np.int32)
    new_tries, hits = fresh.sum(dtype=np.int32), xp.where(improved, 0, evidence.hits) + new_hits
    return now._replace(
        hits=hits,
        tries=xp.where(improved, 0, evidence.tries + new_tries),
        misses=xp.where((new_hits > 0) & (hits > 1), 0, evidence.misses + new_tries),
        copies=clip((best & (minima.value < np.inf)).sum(dtype=np.int32), 1, MOST_COPIES),
        rivalled=(~best & (minima.value - now.record < abs(now.record))).any(),
        walled=xp.where(lowest <= evidence.record, lanes.walled[ends.argmin()], evidence.walled),
    ), improved


def _reached(
    evidence: Evidence, objective: Objective, places: Array, best: Array, lanes: Lanes, tolerance: Array
) -> Array:
    """Which lanes have returned to one of the `best` places.

    An equal value is not enough, for a plateau gives that too; but any exact fit will do, or a fall to
    within the user's tolerance. So will any descent under constraints, whose minima are often whole faces.
    """
    returned = coincide(
        objective.box, lanes.x, places, (lanes.done & (lanes.value < np.inf))[:, None] & best
    ).any(-1)
    if objective.constrained:
        fell = ~evidence.ties(lanes.first_value, tolerance)
    else:
        fell = (tolerance > 0) & (lanes.first_value - lanes.value > CLEAR_FALL * tolerance)
    return returned | (evidence.ties(lanes.value, tolerance) & (fell | (abs(lanes.value) < evidence.zero)))


def in_corner(box: Box, x: Array) -> Array:
    """Whether bounds hold half of x or more. Descents pile up there from all over, lowest or not."""
    touching, free = box.touches(x).sum(), (box.scale > 0).sum()
    return (touching > 0) & (touching >= box.xp.minimum(free, box.xp.maximum((free + 1) // 2, 2)))
