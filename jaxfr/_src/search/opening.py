"""How the default solver opens in a kernel: with fresh starts alone, until they agree or leave doubt."""

import dataclasses

import numpy as np

from jaxfr._src.arrays.portable import Array
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.search.multistart import Serial
from jaxfr._src.search.rounds import Search
from jaxfr._src.search.stop import Standard, doubts, in_corner
from jaxfr._src.settings import traced
from jaxfr._src.solver import State, Status

OPEN = np.int32(Status.MAX_ITER)  # the status with which it leaves a run to the solver that it opens for


@dataclasses.dataclass(frozen=True)
class Opening(Serial):
    """The settings and the standard are those of that solver."""

    tolerance: float = traced(0.0)
    direction: str = "quasi-newton"
    keep: int = 8
    standard: Standard = Standard(1)
    most_tries: int = 1
    yields_to_doubt: bool = False  # whether that solver would scan where agreeing starts leave doubt
    portable, _screened_first = True, 0

    def step(self, objective: Objective, state: State, key: Array) -> State:
        state, xp = super().step(objective, state, key), objective.xp
        search, agreed = state.private, state.status == Status.CONVERGED
        in_doubt = agreed & self._needs_a_scan(objective, search)
        in_vain = ~agreed & (search.evidence.tries >= self.most_tries)
        status = xp.where(in_doubt | in_vain, OPEN, state.status)
        return state._replace(status=status, confirmations=search.evidence.hits)

    def _standard(self, objective: Objective) -> Standard:
        return self.standard

    def _needs_a_scan(self, objective: Objective, search: Search) -> Array:
        in_doubt = (doubts(objective, search) > 0) | in_corner(objective.box, search.minima.x[0])
        return in_doubt & ~search.evidence.is_exact & self.yields_to_doubt
