"""The default solver: a population of local minima that breed the starts of new descents."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.descent.choice import DIRECTIONS, SMALL
from jaxfr._src.engine.objective import Objective
from jaxfr._src.memetic import fresh, probes, stop
from jaxfr._src.memetic.heredity import Heredity, inherit, propose
from jaxfr._src.memetic.moves import moves_for
from jaxfr._src.memetic.population import GROWTH, first_size
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import Rounds
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import State
from jaxfr._src.trees import take, when

TICKS = 10  # in a round. The first rounds have 1, 2, 4 and 8, so that a tiny budget still buys something
CPU_LANES, CPU_LANES_LARGE = 8, 4  # enough to hide the cost of launching a kernel, for small and large n
WIDE_LANES, WIDE_NUMBERS = 256, 2**20  # on a GPU or TPU: the most lanes, and the most lanes × n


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

    _may_breed = True

    def __post_init__(self) -> None:
        self._check_rate("patience")
        self._check_rate("tolerance")
        self._check_choice("direction", DIRECTIONS)
        self._check_size("keep")
        if self.lanes is not None:
            self._check_size("lanes")

    def evals(self, objective: Objective, state: State | None) -> int | jax.Array:
        tick = self._width(objective) * objective.evals_per_gradient
        if state is None:
            return tick
        search, heredity = state.private
        probing = probes.evals(objective, heredity.probe_due(search, self._allowed(objective)))
        return _ticks(heredity) * tick + fresh.evals(objective, search, heredity) + probing

    def init(self, objective: Objective, key: jax.Array) -> State:
        rounds, lanes = Rounds(objective, self.direction), self._width(objective)
        search, heredity = rounds.begin(lanes, self.keep), Heredity.begin(objective, lanes)
        population = Points.empty(GROWTH * first_size(lanes), objective.box.lower)
        return rounds.state(objective.new_tally(), search, population, (search, heredity), enough=False)

    def step(self, objective: Objective, state: State, key: jax.Array) -> State:
        rounds, population = (
            Rounds(objective, self.direction, self.tolerance),
            Points(state.population, state.values),
        )
        search, heredity = state.private

        # Propose and screen fresh starts. Past the opening, breed from the population instead.
        tally, starts = fresh.propose(objective, state.tally, search, heredity, key)
        heredity = heredity.with_turns(search)
        breed = functools.partial(propose, objective, search, population, self._allowed(objective), key)
        tally, heredity, starts = self._past_opening(heredity, breed, (tally, heredity, starts))
        heredity, bar = heredity.with_starts(search), heredity.bar(population)

        # Descend in all lanes at once.
        search = rounds.refill(search, starts, heredity.jobs)
        tally, descended = rounds.descend(tally, search, _ticks(heredity), bar)

        # Select. In the opening, the population is simply the list of the best minima.
        search, news = rounds.select(tally, descended, bar)
        heredity, search, population = self._past_opening(
            heredity,
            lambda _: inherit(rounds, heredity, search, population, descended.lanes, news),
            (heredity, search, _led_by(search.minima, population)),
        )

        enough = stop.weight(objective, search, heredity) >= self.patience
        state = rounds.state(tally, search, population, (search, heredity.after_round(search)), enough)
        return state._replace(confirmations=jnp.maximum(search.evidence.hits, 1) + heredity.agreeing)

    def _past_opening(self, heredity: Heredity, update: Callable[[Any], Any], given: Any) -> Any:
        return when(~heredity.opening, update, given) if self._may_breed else given

    def _width(self, objective: Objective) -> int:
        if self.lanes is not None:
            return self.lanes
        if jax.default_backend() == "cpu":
            lanes = CPU_LANES if objective.n <= SMALL else CPU_LANES_LARGE
        else:
            lanes = min(WIDE_LANES, max(WIDE_NUMBERS // objective.n, CPU_LANES_LARGE))
        return -(-lanes // objective.devices) * objective.devices

    def _allowed(self, objective: Objective) -> jax.Array:
        """Which moves, and then which probes, are in use. The ablation overrides it."""
        return jnp.ones(len(moves_for(objective)) + len(probes.PROBES), bool)

    def _opening(self) -> "Memetic":
        """The same solver for as long as `_is_opening`, in a program that is far quicker to compile."""
        opening = copy.copy(self)
        object.__setattr__(opening, "_may_breed", False)
        return opening

    def _is_opening(self, state: State) -> Any:
        return state.private[1].opening

    def _adopt(self, objective: Objective, state: State, population: jax.Array, values: jax.Array) -> State:
        """Begin with the best members of a population that another solver, or version, has saved."""
        search, heredity = state.private
        x, values = _led_by(
            take(Points(population, values), jnp.argsort(values)), Points(state.population, state.values)
        )
        return state._replace(population=x, values=values, private=(search, heredity._replace(opening=False)))


def _ticks(heredity: Heredity) -> jax.Array:
    return jnp.minimum(1 << jnp.minimum(heredity.round, TICKS), TICKS)


def _led_by(best: Points, population: Points) -> Points:
    """The population with as many of `best` in its first places as its first size has room for."""
    best = take(best, slice(len(population.value) // GROWTH))
    return jax.tree.map(lambda members, new: members.at[: len(new)].set(new), population, best)
