"""Descents among integers. `fun` sees only whole numbers, but its gradient there still points the way."""

import dataclasses
from typing import Any

import numpy as np

from jaxfr._src.descent.lanes import Lanes, Tolerance
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.portable.arrays import Array, possibly, select
from jaxfr._src.problem.box import Box

STILL = 4  # ticks in which no integer moved, after which they are frozen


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
        return lanes._replace(private=(lanes.private, lanes.ticks))

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        box, (private, still) = objective.box, lanes.private
        tally, moved = self.inner.tick(objective, tally, lanes._replace(private=private), tolerance)
        still = box.xp.where((box.integer & (moved.x != lanes.x)).any(-1), 0, still + 1)
        if possibly(freezes := (box.integer & ~lanes.frozen).any(-1) & (moved.done | (still >= STILL))):
            anew = self.inner.start(box, moved.x, np.zeros(len(still), bool), box.integer | lanes.frozen)
            moved = select(freezes, anew._replace(value=moved.value), moved)
        return tally, moved._replace(private=(moved.private, still))
