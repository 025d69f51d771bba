"""The fresh starts that open a run and fill each new population."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.descent.choice import SMALL
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.memetic.heredity import Heredity
from jaxfr._src.search import design
from jaxfr._src.search.rounds import Search
from jaxfr._src.trees import select, when

HEAT = 61  # points screened for one start: half of Multistart's, since these starts are many
LANES_PER_HEAT = 4  # in a round, about half the lanes fall free, and half of those take a winner


def evals(objective: Objective, search: Search, heredity: Heredity) -> jax.Array:
    """A round screens only while a population is being filled, and never if it is the first."""
    filling = heredity.opening | (heredity.epoch.started < heredity.epoch.size)
    screens = filling & jnp.any(search.free) & (heredity.round > 0) & (objective.n <= SMALL)
    return jnp.where(screens, _heats(search) * HEAT, 0).astype(jnp.int32)


def propose(
    objective: Objective, tally: Tally, search: Search, heredity: Heredity, key: jax.Array
) -> tuple[Tally, jax.Array]:
    """A start for each lane. Every second is screened; the rest are not, for that favours wide basins."""
    lanes, reach = len(search.job), design.reach(objective, heredity.epoch.number)
    u = design.uniforms(key, lanes + _heats(search), objective)
    starts = design.place(objective.box, u[:lanes], reach)

    def screen(_: Any) -> tuple[Tally, jax.Array]:
        counted, winners = design.screen(objective, tally, u[lanes:], HEAT, reach)
        takes_one = ((heredity.epoch.started + search.queue) % 2 == 0) & (search.queue < 2 * len(winners))
        return counted, select(takes_one, winners[search.queue // 2], starts)

    if objective.n > SMALL:
        return tally, starts
    return when(evals(objective, search, heredity) > 0, screen, (tally, starts))


def _heats(search: Search) -> int:
    return -(-len(search.job) // LANES_PER_HEAT)
