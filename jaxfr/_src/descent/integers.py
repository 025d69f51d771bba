"""Descents among integers. `fun` sees only whole numbers, but its gradient there still points the way."""

import dataclasses
from typing import Any

import numpy as np

from jaxfr._src.arrays.portable import Array, matvec, possibly, select
from jaxfr._src.descent.lanes import Lanes, Tolerance
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box

STILL = 4  # ticks in which no integer moved, after which they are frozen
RELAXED = 100  # ticks, at most, for a relaxation


class _Relaxed:
    """An objective whose points may lie between integers. `fun` is taken at the nearest, to first order.

    Rounded steps would never meet equalities such as an assignment's, whose relaxation is already the answer.
    """

    def __init__(self, objective: Objective, relaxes: Array) -> None:
        self._objective, box = objective, objective.box
        self.box, self.xp = box._replace(integer=box.integer & ~relaxes).closed(), objective.xp
        self.has_equality = relaxes

    def linearised(self, tally: Tally, points: Array) -> tuple[Tally, Array, Any]:
        whole = self._objective.box.rounded(points)
        tally, scores, found = self._objective.linearised(tally, whole)
        outputs, limits = found.outputs + matvec(found.jacobian, points - whole), found.limits
        self.has_equality = (limits.lower == limits.upper).any()
        return tally, scores, found._replace(outputs=outputs, limits=limits._replace(values=outputs[:, 1:]))


@dataclasses.dataclass(frozen=True)
class WithIntegers:
    """Every second descent first steps in all coordinates, rounded. All end with the integers frozen.

    The others freeze them from the start, since rounded steps would undo the choice that a move made.
    """

    inner: Any

    def start(self, box: Box, x: Array, alternate: Array, frozen: Array | None) -> Lanes:
        integers = box.integer & ~alternate[:, None]
        lanes = self.inner.start(
            box, box.rounded(x), alternate, integers if frozen is None else integers | frozen
        )
        return lanes._replace(private=(lanes.private, lanes.ticks, lanes.done))

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        box, xp, (private, still, relaxes) = objective.box, objective.xp, lanes.private
        seen: Any = _Relaxed(objective, relaxes.any()) if objective.constrained else objective
        tally, moved = self.inner.tick(seen, tally, lanes._replace(private=private), tolerance)
        relaxes = relaxes | (objective.constrained and seen.has_equality)
        still = xp.where((box.integer & (moved.x != lanes.x)).any(-1), 0, still + 1)
        ends = moved.done | xp.where(relaxes, moved.ticks >= RELAXED, still >= STILL)
        if possibly(freezes := (box.integer & ~lanes.frozen).any(-1) & ends):
            frozen = box.integer | lanes.frozen
            anew = self.inner.start(box, box.rounded(moved.x), np.zeros(len(still), bool), frozen)
            moved = select(freezes, anew._replace(value=moved.value), moved)
        return tally, moved._replace(private=(moved.private, still, relaxes))
