"""When a descent has arrived, and which minima cast doubt. A fit passes in its own, among its `Parts`."""

import dataclasses
from typing import Any

import jax

from jaxfr._src.arrays.portable import Array, finite_or, namespace
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally

VAIN_PER_HIT = 3  # ask for one more hit: a best that draws under a quarter of the starts is one of a crowd
STANDS_OUT = 2.02  # a little over two, or rounding would decide for a sum whose worst minimum adds two gaps


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rules:
    """These hold for any function. None depends on its zero."""

    retests_bred = False  # whether a minimum from a bred start may be tested for a flat valley

    def ended(
        self, objective: Objective, tally: Tally, before: Lanes, lanes: Lanes, done: Array, may: Array
    ) -> Array:
        """Which lanes are `done` after a tick. Those that `may` can end by arriving where another is."""
        return done

    def is_exact(self, evidence: Any) -> Any:
        """Whether nothing can be lower than the record."""
        return False

    def rivals(self, evidence: Any, equal: Array, gaps: Array) -> Array:
        """Among the other minima. A best that stands out is further from them than they are apart."""
        return equal | (
            STANDS_OUT * gaps < namespace(gaps).append(finite_or(gaps, 0), gaps.dtype.type(0)).max()
        )

    def crowd(self, vain: Array) -> Any:
        """The further hits that so many vain starts call for."""
        return vain // VAIN_PER_HIT


def rules_of(objective: Objective) -> Rules:
    return objective.model.parts.rules or Rules()
