"""What the search may assume of a sum of squares, whose zero is a true one."""

import dataclasses
from typing import Any

import jax

from jaxfr._src.arrays.portable import Array, namespace
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.search.evidence import Evidence
from jaxfr._src.search.rules import Rules

LEVEL = 1e-4  # of the sum: a lane that trails the leader by less need not be polished too


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OfSquares(Rules):
    retests_bred = True  # scans find aliases, which fresh starts seldom do

    def ended(
        self, objective: Objective, tally: Tally, before: Lanes, lanes: Lanes, done: Array, may: Array
    ) -> Array:
        """One that is all but level with the leader, and beside it, has arrived too."""
        if objective.constrained:
            return done
        level = (lanes.value > tally.fun) & (lanes.value - tally.fun < LEVEL * tally.fun)
        done = done | (may & level & objective.box.same_place(lanes.x, tally.x))
        # It still moves while it waits. If it takes the lead, it must finish the work.
        return done & (lanes.done | (lanes.value > tally.fun) | (lanes.value >= before.value))

    def is_exact(self, evidence: Evidence) -> Array:
        return evidence.is_exact

    def rivals(self, evidence: Evidence, equal: Array, gaps: Array) -> Array:
        """A fit twice as bad is none. An equal one is the same curve with its parts swapped, unless both are
        exact, as the roots of a system are."""
        return namespace(gaps).where(equal, evidence.is_exact, gaps < evidence.record)

    def crowd(self, vain: Array) -> Any:
        """Its values show a crowd."""
        return 0
