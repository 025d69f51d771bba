"""The fresh starts that open a run and fill each new population."""

from typing import Any

import numpy as np

from jaxfr._src.arrays.portable import Array, select, when
from jaxfr._src.descent.choice import SMALL
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.memetic.heredity import Heredity
from jaxfr._src.search import design, screen
from jaxfr._src.search.rounds import Search

SCREENED = 64  # points for one start: half of Multistart's, since these starts are many
LANES_PER_SCREEN = 4  # in a round, about half the lanes fall free, and half of those take a screened start


def evals(objective: Objective, search: Search, heredity: Heredity) -> Array:
    """A round screens only while a population is being filled, and never if it is the first."""
    filling = heredity.opening | (heredity.epoch.started < heredity.epoch.size)
    screens = filling & search.free.any() & (heredity.round > 0) & (objective.n <= SMALL)
    return screens.astype(np.int32) * screen.evals(objective, _screens(search), SCREENED)


def propose(
    objective: Objective, tally: Tally, search: Search, heredity: Heredity, key: Array
) -> tuple[Tally, Array]:
    """A start for each lane. Every second is screened; the rest are not, for that favours wide basins."""
    lanes, reach = len(search.job), design.reach(objective, heredity.epoch.number)
    u = design.uniforms(key, lanes + _screens(search), objective)
    starts = design.place(objective.box, u[:lanes], reach)

    def screened(_: Any) -> tuple[Tally, Array]:
        counted, winners = screen.best_of(objective, tally, u[lanes:], SCREENED, reach)
        takes_one = ((heredity.epoch.started + search.queue) % 2 == 0) & (search.queue < 2 * len(winners))
        return counted, select(takes_one, winners[search.queue // 2 % len(winners)], starts)

    if objective.n > SMALL:
        return tally, starts
    return when(evals(objective, search, heredity) > 0, screened, (tally, starts))


def _screens(search: Search) -> int:
    return -(-len(search.job) // LANES_PER_SCREEN)
