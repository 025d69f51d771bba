"""Screened starts and descents, with no heredity."""

import dataclasses
from typing import Any

from jaxfr._src.descent.choice import takes_marquardt
from jaxfr._src.engine.keys import key_words
from jaxfr._src.engine.objective import Objective
from jaxfr._src.frugal.choice import for_budget
from jaxfr._src.portable.arrays import Array
from jaxfr._src.search import design, screen
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import FRESH, Rounds, Search
from jaxfr._src.search.stop import MOST_HITS, Standard, certainty, in_corner
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import State, written_by

LANES = 4  # one more than the hits wanted, so that most easy problems end with their first descents
TICKS, FIT_TICKS = 12, 9  # in a round: enough for a good start, so that a poor one holds up no block
SCREENED = 128  # points for each start: about the work of one short descent
HITS = 3  # descents that must agree; twice as many if there is any doubt
FIT_PRECISION = 1e-12  # of its sum of squares: the parameters are then within 1e-5 of a standard error
KEEP = 4  # distinct minima to return


@dataclasses.dataclass(frozen=True)
class Multistart(Settings):
    """Descents from the best points of even designs, until three agree. It suits batches of easy problems.

    It is several times quicker than the default, and more often misses a narrow basin.

    Attributes:
      patience: multiplies the evidence that it wants; inf spends all of `max_evals`.

    >>> import jax.numpy as jnp, jaxfr
    >>> result = jaxfr.minimize(lambda x: x**2 - jnp.cos(9 * x), -3, 2, solver=jaxfr.Multistart())
    >>> round(float(result.fun), 4), bool(result.confirmations >= 3)
    (-1.0, True)
    """

    patience: float = traced(1.0)
    version, resumes = 2, (1,)

    @property
    def portable(self) -> bool:
        return written_by(Multistart, self)

    def __post_init__(self) -> None:
        self._check_rate("patience")

    def suited_to(self, objective: Objective) -> Any:
        return for_budget(self, objective, keep=KEEP) or self

    def evals(self, objective: Objective, state: State | None) -> int:
        return (
            screen.evals(objective, LANES, SCREENED)
            + LANES * _ticks(objective) * objective.evals_per_gradient
        )

    def init(self, objective: Objective, key: Array) -> State:
        rounds = Rounds(objective)
        search = rounds.begin(LANES, KEEP)
        return rounds.state(objective.new_tally(), search, _positions(search), search, enough=False)

    def step(self, objective: Objective, state: State, key: Array) -> State:
        rounds = Rounds(objective, precision=FIT_PRECISION * takes_marquardt(objective))
        shifts = design.uniforms(key_words(key), LANES, objective)
        tally, starts = screen.best_of(objective, state.tally, shifts, SCREENED)
        tally, search = rounds.descend(tally, rounds.refill(state.private, starts, FRESH), _ticks(objective))
        population = _positions(search)
        search, _ = rounds.select(tally, search)

        enough = certainty(objective, search, _standard(objective)) >= self.patience
        hits = objective.xp.where(in_corner(objective.box, tally.x), 0, search.evidence.hits)
        return rounds.state(tally, search, population, search, enough)._replace(confirmations=hits)

    def width(self, objective: Objective) -> int:
        return LANES


def _standard(objective: Objective) -> Standard:
    """As the quick solver, it heeds no doubt under constraints, and gives up sooner in a corner."""
    return Standard(HITS, HITS if objective.constrained else 2 * HITS, vain_in_corner=MOST_HITS)


def _ticks(objective: Objective) -> int:
    return FIT_TICKS if takes_marquardt(objective) else TICKS


def _positions(search: Search) -> Points:
    return Points(search.lanes.x, search.lanes.value)
