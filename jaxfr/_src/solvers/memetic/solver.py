"""The default solver: a population of local minima that breed the starts of new descents."""

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.settings import Settings, traced
from jaxfr._src.core.solver import State
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import select, take, when
from jaxfr._src.descent.choice import DIRECTIONS, SMALL
from jaxfr._src.search import design
from jaxfr._src.search.evidence import Evidence
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import Job, Rounds, Search
from jaxfr._src.solvers.memetic import heredity, probes
from jaxfr._src.solvers.memetic.heredity import NO_MOVE, Heredity
from jaxfr._src.solvers.memetic.moves import moves_for
from jaxfr._src.solvers.memetic.population import GROWTH, first_size

TICKS = 8  # in a round. The first rounds have 1, 2 and 4, so that a tiny budget still buys something
CPU_LANES, CPU_LANES_LARGE = 8, 4  # enough to hide the cost of launching a kernel, for small and large n
WIDE_LANES, WIDE_NUMBERS = 256, 2**20  # on a GPU or TPU: the most lanes, and the most lanes × n
OPENING_MISSES = 24  # the opening ends once this many fresh starts in a row fail to confirm the best
# The hits wanted are n² / HITS_PER, between these two; beyond SMALL, fresh starts miss small basins anyway.
FEWEST_HITS, MOST_HITS, HITS_PER, HITS_LARGE = 8, 48, 5, 16
HEAT = 61  # points in a heat: prime, as a lattice needs


class Private(NamedTuple):
    search: Search
    heredity: Heredity
    round: jax.Array
    opening: jax.Array  # whether all starts are still fresh

    @property
    def breeding(self) -> jax.Array:
        return ~self.opening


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
        now = state.private
        probe = now.breeding & now.heredity.probe_due(now.search, now.round, self._allowed(objective))
        screening = jnp.where(_screens(objective, now), _heats(now.search) * HEAT, 0).astype(jnp.int32)
        return _ticks(now) * tick + screening + probes.evals(objective, probe)

    def init(self, objective: Objective, key: jax.Array) -> State:
        rounds, lanes, x = Rounds(objective, self.direction), self._width(objective), objective.box.lower
        now = Private(rounds.begin(lanes, self.keep), Heredity.begin(objective, lanes), np.int32(0), np.True_)
        population = Points.empty(GROWTH * first_size(lanes), x)
        return rounds.state(objective.new_tally(), now.search, population, now, enough=False)

    def step(self, objective: Objective, state: State, key: jax.Array) -> State:
        rounds = Rounds(objective, self.direction, self.tolerance)
        now, population = state.private, Points(state.population, state.values)

        tally, now, starts = self._propose(objective, state.tally, now, population, key)
        bred = now.heredity.move > 0
        search = rounds.refill(now.search, starts, jnp.where(bred, Job.BRED.value, Job.FRESH.value))
        bar = jnp.where(now.heredity.move >= 0, population.value[now.heredity.parent], jnp.inf)
        tally, search = rounds.descend(tally, search, _ticks(now), bar)
        now, population = self._select(rounds, tally, now._replace(search=search), population, bar)

        weight = self._weight(objective, now.search.evidence) + now.heredity.weight(objective)
        state = rounds.state(tally, now.search, population, now, enough=weight >= self.patience)
        return state._replace(confirmations=jnp.maximum(state.confirmations, 1) + now.heredity.agreeing)

    def _propose(
        self, objective: Objective, tally: Tally, now: Private, population: Points, key: jax.Array
    ) -> tuple[Tally, Private, jax.Array]:
        """A start for each free lane. Members take turns as the parent, and an empty place gets a fresh start."""
        search, epoch = now.search, now.heredity.epoch
        turn, lanes = epoch.started + search.queue, len(search.job)
        u = design.uniforms(key, lanes + _heats(search), objective)
        reach = design.reach(objective, epoch.number)
        starts = design.place(objective.box, u[:lanes], reach)

        def screen(carry: Any) -> Any:
            """Every second start is a heat's winner. The rest stay as they are: screening favours wide basins."""
            tally, winners = design.screen(objective, carry[0], u[lanes:], HEAT, reach)
            return tally, select(turn % 2 == 0, winners[search.queue // 2], carry[1])

        if objective.n <= SMALL:
            tally, starts = when(_screens(objective, now), screen, (tally, starts))
        lineage = now.heredity._replace(
            parent=jnp.where(search.free, turn % epoch.size, now.heredity.parent),
            move=jnp.where(search.lanes.done, NO_MOVE, now.heredity.move),
        )

        def breed(carry: Any) -> Any:
            tally, lineage, starts = carry
            return heredity.propose(
                objective,
                tally,
                lineage,
                search,
                population,
                starts,
                now.round,
                self._allowed(objective),
                key,
            )

        if self._may_breed:
            tally, lineage, starts = when(now.breeding, breed, (tally, lineage, starts))
        epoch = epoch._replace(started=epoch.started + jnp.sum(search.free, dtype=jnp.int32))
        return tally, now._replace(heredity=lineage._replace(epoch=epoch)), starts

    def _select(
        self, rounds: Rounds, tally: Tally, now: Private, population: Points, bar: jax.Array
    ) -> tuple[Private, Points]:
        """Take in the minima that the lanes have reached. In the opening, their list is the population."""
        size = first_size(len(bar))
        search, news = rounds.select(tally, now.search, bar)
        listed = take(search.minima, slice(size))
        selected = now.heredity, search, jax.tree.map(lambda a, b: a.at[: len(b)].set(b), population, listed)
        if self._may_breed:
            given = now.heredity, search, population, now.search.lanes, bar, news
            selected = when(now.breeding, lambda _: heredity.inherit(rounds, *given), selected)
        lineage, search, population = selected
        opening = now.opening & (search.evidence.misses < max(OPENING_MISSES, size))
        return Private(search, lineage, now.round + 1, opening), population

    def _width(self, objective: Objective) -> int:
        if self.lanes is not None:
            return self.lanes
        if jax.default_backend() == "cpu":
            lanes = CPU_LANES if objective.n <= SMALL else CPU_LANES_LARGE
        else:
            lanes = min(WIDE_LANES, max(WIDE_NUMBERS // objective.n, CPU_LANES_LARGE))
        return -(-lanes // objective.devices) * objective.devices

    def _weight(self, objective: Objective, evidence: Evidence) -> jax.Array:
        """More coordinates hide more basins. Of many lanes, the quickest are no fair sample: half must agree.

        A minimum that is only the best of a crowd may be a wide decoy. It needs twice the hits, and one for each miss.
        So does any minimum under constraints, which cut small basins out of large ones.
        """
        hits = (
            min(max(objective.n**2 // HITS_PER, FEWEST_HITS), MOST_HITS)
            if objective.n <= SMALL
            else HITS_LARGE
        )
        in_a_crowd = jnp.minimum(2 * hits + jnp.maximum(evidence.tries - evidence.hits, 0), MOST_HITS)
        least = jnp.where(evidence.rivalled | objective.constrained, in_a_crowd, 0)
        return evidence.weight(hits, jnp.maximum(least, self._width(objective) // 2))

    def _allowed(self, objective: Objective) -> jax.Array:
        """Which moves, and then which probes, are in use. The ablation overrides it."""
        return jnp.ones(len(moves_for(objective)) + len(probes.PROBES), bool)

    def _opening(self) -> "Memetic":
        """The same solver for as long as `_is_opening`, in a program that is far quicker to compile."""
        opening = copy.copy(self)
        object.__setattr__(opening, "_may_breed", False)
        return opening

    def _is_opening(self, state: State) -> Any:
        return state.private.opening

    def _adopt(self, objective: Objective, state: State, population: jax.Array, values: jax.Array) -> State:
        """Begin with the best members of a population that another solver, or version, has saved."""
        best = jnp.argsort(values)[: first_size(self._width(objective))]
        return state._replace(
            population=state.population.at[: len(best)].set(population[best]),
            values=state.values.at[: len(best)].set(values[best]),
            private=state.private._replace(opening=np.False_),
        )


def _ticks(now: Private) -> jax.Array:
    return jnp.minimum(1 << jnp.minimum(now.round, TICKS), TICKS)


def _heats(search: Search) -> int:
    return -(-len(search.job) // 2)


def _screens(objective: Objective, now: Private) -> jax.Array:
    """Whether this round screens: only while a population is being filled, and never in the first."""
    filling = now.opening | (now.heredity.epoch.started < now.heredity.epoch.size)
    return filling & jnp.any(now.search.free) & (now.round > 0) & (objective.n <= SMALL)
