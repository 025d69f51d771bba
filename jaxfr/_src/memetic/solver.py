"""The default solver: a population of local minima that breed the starts of new descents."""

import dataclasses
import functools
import math

import numpy as np

from jaxfr._src.arrays.portable import Array, namespace, take, when
from jaxfr._src.descent.choice import DIRECTIONS, SMALL
from jaxfr._src.evaluation.keys import key_words
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.memetic import fresh, probes
from jaxfr._src.memetic.heredity import Heredity, inherit, propose
from jaxfr._src.memetic.moves import moves_for
from jaxfr._src.memetic.population import GROWTH, first_size
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import Rounds, Search
from jaxfr._src.search.stop import Standard, certainty
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import State, written_by

TICKS = 10  # in a round. The first rounds have 1, 2, 4 and 8, so that a tiny budget still buys something
# A search that is still breeding after this many rounds takes more lanes, if it may. It then finds less
# within a budget, so any that it has must be this many times what it has spent.
WIDEN_AFTER, VAST = 48, 32
MOST_LANES = 4096  # and minima to keep: every round compares all pairs of them
FEWEST_HITS, HITS_LARGE = 6, 16  # one for each coordinate between these: more would not find a small basin
# Stalled populations that end a run if they agree with its best. At small n, two can fall for one decoy.
AGREEING_SMALL, AGREEING_LARGE = 3, 2
DISSENTING = 12  # and if they only find nothing lower


@dataclasses.dataclass(frozen=True)
class Memetic(Settings):
    """Gradient descents whose starts are bred from the minima found so far. It stops by itself.

    Attributes:
      patience: how much evidence it wants that nothing lower is left. 3 makes about three times as
        many descents; inf spends all of `max_evals`.
      lanes: how many descents run side by side. None suits the platform and the size of the
        problem: a few on a CPU, and up to 256 on a GPU or TPU.
      direction: "quasi-newton", "fletcher-reeves" or "polak-ribiere".
      tolerance: a difference in fun that does not matter. At 0 the best point is polished to
        the precision of the dtype.
      keep: the most distinct minima to return in `result.minima`.
    """

    patience: float = traced(1.0)
    lanes: int | None = None
    direction: str = "quasi-newton"
    tolerance: float = traced(0.0)
    keep: int = 8
    version, resumes = 3, (1, 2)

    @property
    def portable(self) -> bool:
        return written_by(Memetic, self)

    def __post_init__(self) -> None:
        self._check_rate("patience")
        self._check_rate("tolerance")
        self._check_choice("direction", DIRECTIONS)
        self._check_size("keep", most=MOST_LANES)
        if self.lanes is not None:
            self._check_size("lanes", most=MOST_LANES)

    def evals(self, objective: Objective, state: State | None) -> int | Array:
        if state is None:
            return self.width(objective) * objective.evals_per_gradient
        search, heredity = state.private
        descending = _ticks(heredity) * (len(search.job) * objective.evals_per_gradient)
        probing = probes.evals(objective, heredity.probe_due(search, self._allowed(objective)))
        return descending + fresh.evals(objective, search, heredity) + probing

    def init(self, objective: Objective, key: Array) -> State:
        rounds, lanes = Rounds(objective, self.direction), self.width(objective)
        population = Points.empty(GROWTH * first_size(lanes), objective.box.lower)
        search, heredity = rounds.begin(lanes, self.keep), Heredity.begin(objective, lanes)
        return rounds.state(objective.new_tally(), search, population, (search, heredity), enough=False)

    def step(self, objective: Objective, state: State, key: Array) -> State:
        search, heredity = state.private
        objective, key = self._in_blocks(objective, search), key_words(key)
        rounds = Rounds(objective, self.direction, self.tolerance)
        population = Points(state.population, state.values)

        # Propose and screen fresh starts. Past the opening, breed from the population instead.
        tally, starts = fresh.propose(objective, state.tally, search, heredity, key)
        heredity = heredity.with_turns(search)
        breed = functools.partial(propose, objective, search, population, self._allowed(objective), key)
        tally, heredity, starts = when(~heredity.opening, breed, (tally, heredity, starts))
        heredity, threshold = heredity.with_starts(search), heredity.threshold(population)

        # Descend in all lanes at once.
        search = rounds.refill(search, starts, heredity.jobs)
        tally, descended = rounds.descend(tally, search, _ticks(heredity), threshold)

        # Select. In the opening, the population is simply the list of the best minima.
        search, improved = rounds.select(tally, descended, threshold)
        heredity, search, population = when(
            ~heredity.opening,
            lambda _: inherit(rounds, heredity, search, population, descended.lanes, improved),
            (heredity, search, _led_by(search.minima, population)),
        )

        enough = (
            certainty(objective, search, standard(objective.n), _stalls(objective, heredity)) >= self.patience
        )
        heredity = heredity.after_round(search)
        if self._widens(objective, tally, search, heredity):
            most = objective.evaluator.most_lanes
            search, heredity = rounds.widened(search, most), heredity.widened(most)
        state = rounds.state(tally, search, population, (search, heredity), enough)
        return state._replace(confirmations=objective.xp.maximum(search.evidence.hits, 1) + heredity.agreeing)

    def width(self, objective: Objective) -> int:
        return self.lanes or objective.evaluator.lanes

    def _in_blocks(self, objective: Objective, search: Search) -> Objective:
        """fun is compiled again for a widened search, unless the result's end will need that form."""
        spare = not objective.constrained and not objective.model.is_fit
        return objective.in_blocks_of(len(search.job) if spare else self.width(objective))

    def _widens(self, objective: Objective, tally: Tally, search: Search, heredity: Heredity) -> bool:
        narrow = self.lanes is None and len(search.job) < objective.evaluator.most_lanes
        if not (narrow and heredity.round >= WIDEN_AFTER and not heredity.opening):
            return False
        return objective.budget is None or objective.budget > VAST * int(tally.nfev)

    def adopting(self, state: State, saved: Points) -> State:
        """A first state with the best members of a saved population, from which it breeds at once."""
        (search, heredity), best = state.private, take(saved, saved.value.argsort(stable=True))
        x, values = _led_by(best, Points(state.population, state.values))
        private = search, heredity._replace(opening=heredity.opening & False)
        return state._replace(population=x, values=values, private=private)

    def _allowed(self, objective: Objective) -> Array:
        """Which moves, and then which probes, are in use. The ablation overrides it."""
        return np.ones(len(moves_for(objective)) + len(probes.PROBES), bool)


def standard(n: int) -> Standard:
    """It never gives up for its fresh starts alone, since breeding finds what they would not."""
    return Standard(min(max(n, FEWEST_HITS), HITS_LARGE), vain_starts=math.inf, vain_in_corner=math.inf)


def _stalls(objective: Objective, heredity: Heredity) -> Array:
    """The certainty that the stalled populations give."""
    worth = DISSENTING // (AGREEING_SMALL if objective.n <= SMALL else AGREEING_LARGE)
    return (worth * heredity.agreeing + heredity.dissenting).astype(objective.dtype) / DISSENTING


def _ticks(heredity: Heredity) -> Array:
    xp = namespace(heredity.round)
    return xp.minimum(1 << xp.minimum(heredity.round, TICKS), TICKS)


def _led_by(best: Points, population: Points) -> Points:
    """The population with as many of `best` in its first places as its first size has room for."""
    return population.led_by(take(best, slice(len(population.value) // GROWTH)))
