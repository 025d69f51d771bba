"""Screened starts and descents, with no heredity."""

import dataclasses
from typing import Any

from jaxfr._src.arrays.portable import Array, dot, when
from jaxfr._src.descent.choice import takes_marquardt
from jaxfr._src.evaluation.keys import key_words
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.pointwise import Errors
from jaxfr._src.evaluation.tally import Tally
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
UNSCREENED = 3  # of a single lane's starts, one in so many is random, since screens favour the same basin
FIT_PRECISION = 1e-12  # of its sum of squares: the parameters are then within 1e-5 of a standard error
KEEP = 4  # distinct minima to return
PATTERN = 2.5  # standard errors of the correlation between neighbouring errors: one good fit in 160 has more
PATTERN_HITS = 16  # descents that must then agree, since something is still unexplained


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
    version, resumes = 3, (1, 2)
    direction, tolerance, keep = "quasi-newton", 0.0, KEEP
    _lanes, _hits, _screen = LANES, HITS, screen.PROBING
    _screened_first = LANES  # starts, which is all that an easy problem takes

    @property
    def portable(self) -> bool:
        return written_by(Multistart, self)

    def __post_init__(self) -> None:
        self._check_rate("patience")

    def evals(self, objective: Objective, state: State | None) -> int:
        lanes, gradients = self.width(objective), _ticks(objective) + _sees_patterns(objective)
        return (
            self._screen.evals(objective, lanes, SCREENED) + lanes * gradients * objective.evals_per_gradient
        )

    def init(self, objective: Objective, key: Array) -> State:
        rounds = Rounds(objective, self.direction)
        search = rounds.begin(self.width(objective), self.keep)
        return rounds.state(objective.new_tally(), search, _positions(search), search, enough=False)

    def step(self, objective: Objective, state: State, key: Array) -> State:
        precision = FIT_PRECISION * takes_marquardt(objective)
        rounds, search = Rounds(objective, self.direction, self.tolerance, precision), state.private
        shifts = design.uniforms(key_words(key), len(search.job), objective)
        tally, starts = self._starts(objective, state.tally, search, shifts)
        tally, search = rounds.descend(tally, rounds.refill(search, starts, FRESH), _ticks(objective))
        population = _positions(search)
        search, _ = rounds.select(tally, search)

        tally, enough = self._is_certain(objective, tally, search)
        hits = objective.xp.where(in_corner(objective.box, tally.x), 0, search.evidence.hits)
        return rounds.state(tally, search, population, search, enough)._replace(confirmations=hits)

    def width(self, objective: Objective) -> int:
        return self._lanes

    def _starts(
        self, objective: Objective, tally: Tally, search: Search, shifts: Array
    ) -> tuple[Tally, Array]:
        def screened(given: Any) -> tuple[Tally, Array]:
            return self._screen.best_of(objective, given[0], shifts, SCREENED)

        tries = search.evidence.tries
        is_random = (tries % UNSCREENED == 1) & (tries >= self._screened_first) & (len(shifts) == 1)
        return when(search.free.any() & ~is_random, screened, (tally, design.place(objective.box, shifts)))

    def _standard(self, objective: Objective) -> Standard:
        """As the quick solver, it heeds no doubt under constraints, and gives up sooner in a corner."""
        hits = self._hits
        return Standard(hits, hits if objective.constrained else 2 * hits, vain_in_corner=MOST_HITS)

    def _is_certain(self, objective: Objective, tally: Tally, search: Search) -> tuple[Tally, Array]:
        standard = self._standard(objective)
        enough = certainty(objective, search, standard) >= self.patience
        if not _sees_patterns(objective):
            return tally, enough
        wary = standard._replace(hits=PATTERN_HITS, most_hits=max(standard.most_hits, PATTERN_HITS))
        matters = (certainty(objective, search, wary) < self.patience) & ~search.evidence.is_exact

        def unless_patterned(given: Any) -> tuple[Tally, Array]:
            copies = objective.xp.broadcast_to(tally.x, search.lanes.x.shape)  # for which fun is compiled
            counted, _, found = objective.with_errors(given[0], copies, _has_pattern)
            return counted, ~found[0]

        return when(enough & matters & search.is_final, unless_patterned, (tally, enough))


@dataclasses.dataclass(frozen=True)
class Serial(Multistart):
    """One descent at a time, with a small state. It asks for as many hits as the lanes would have made."""

    _lanes, _hits, _screen = 1, LANES, screen.FROM_CODE


def _has_pattern(errors: Errors) -> Array:
    """Whether they follow their neighbours."""
    values = errors.values if errors.weights is None else errors.values * errors.weights**0.5
    return dot(values[:, 1:], values[:, :-1]) > PATTERN / values.shape[1] ** 0.5 * dot(values, values)


def _sees_patterns(objective: Objective) -> bool:
    return takes_marquardt(objective) and not objective.model.differences


def _ticks(objective: Objective) -> int:
    return FIT_TICKS if takes_marquardt(objective) else TICKS


def _positions(search: Search) -> Points:
    return Points(search.lanes.x, search.lanes.value)
