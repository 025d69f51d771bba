"""What a caller of the loop, such as a fit, may have it do once the search has ended."""

import dataclasses
from typing import NamedTuple

from jaxfr._src.arrays.portable import Array
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.implicit.active import Active
from jaxfr._src.problem.box import Box
from jaxfr._src.results.result import Result


class End(NamedTuple):
    """Where a search has ended. Under a derivative, `x` and the objective's data carry it."""

    objective: Objective
    bounds: Box  # as the user gave them, so they may be infinite
    x: Array  # the best point, flat
    found: Array  # whether that is feasible, and has a finite value
    active: Active | None  # the constraints that bind there
    max_evals: Array


@dataclasses.dataclass(frozen=True)
class Epilogue:
    """This one adds nothing. A subclass is compiled in, so it is frozen and hashable."""

    def check(self, n: int) -> None:
        """Refuse a problem with more coordinates than it can complete."""

    def evals(self, objective: Objective) -> int:
        """The evaluations that it cannot do without."""
        return 0

    def wants(self, objective: Objective) -> int:
        """And those that it would like. Once it has begun, the search leaves them, up to half the budget."""
        return 0

    def complete(self, result: Result, end: End) -> Result:
        """The result with what it adds, its own evaluations counted. It is written over `objective.xp`."""
        return result
