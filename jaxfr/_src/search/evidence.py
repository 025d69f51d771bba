"""The evidence that nothing lower is left to find: fresh starts that reach the best minimum again."""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, finite_or
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.problem.feasibility import feasible_only
from jaxfr._src.search.minima import Points, coincide, rounding
from jaxfr._src.search.rules import rules_of

CLEAR_FALL = 10  # tolerances: a descent that fell by this many did not start on a plateau


class Evidence(NamedTuple):
    record: Array  # the lowest value that a descent has ended at
    hits: Array  # fresh starts that reached it
    tries: Array  # fresh starts that have ended since it was found
    misses: Array  # and since one last confirmed it
    lowest_start: Array  # the lowest value at a fresh start
    walled: Array  # whether the record's descent ended against values that are not finite

    @staticmethod
    def none(xp: Any, dtype: Any) -> "Evidence":
        inf, zero = xp.full((), np.inf, dtype), xp.zeros((), np.int32)
        return Evidence(inf, zero, zero, zero, inf, zero > 0)

    @property
    def zero(self) -> Array:
        """A difference that is mere rounding, beside how far the descents have fallen."""
        return np.finfo(self.record.dtype).eps * finite_or(
            abs(self.lowest_start - feasible_only(self.record)), 0
        )

    @property
    def is_exact(self) -> Array:
        """Whether the record, if it is a sum of squares, is zero."""
        return self.record <= self.zero

    def ties(self, value: Array, tolerance: Array | float) -> Array:
        """Whether `value` is the record, for all that rounding and the user's tolerance can tell."""
        return abs(value - self.record) < rounding(self.record) + self.zero + tolerance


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
    lowest, starts = ends.min(), xp.where(fresh, lanes.first_value, np.inf)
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
    fall = lanes.first_value - lanes.value
    level = evidence.ties(
        lanes.value, tolerance + (rounding(finite_or(fall, 0)) if objective.constrained else 0)
    )
    if objective.constrained:
        return returned | (level & ~evidence.ties(lanes.first_value, tolerance))
    exact = rules_of(objective).is_exact(evidence)
    return returned | (level & (exact | ((tolerance > 0) & (fall > CLEAR_FALL * tolerance))))
