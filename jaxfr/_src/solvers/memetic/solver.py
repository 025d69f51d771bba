"""The default solver: a population of local minima that breed the starts of new descents."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.settings import Settings, traced
from jaxfr._src.core.solver import State, Status
from jaxfr._src.solvers.memetic import evidence, lanes, moves, pool, scouts, turnover
from jaxfr._src.solvers.memetic.pool import Points
from jaxfr._src.solvers.memetic.turnover import Epoch, Errands, Search


@dataclasses.dataclass(frozen=True)
class Memetic(Settings):
    """Gradient descents whose starts are bred from the minima found so far. It stops by itself.

    Attributes:
      patience: how much evidence it wants that nothing lower is left. 3 makes about twice as
        many descents; inf spends all of `max_evals`.
      lanes: how many descents run side by side. None is one for each device. More lanes cost
        more evaluations on an easy problem, and fill a GPU.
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

    def __post_init__(self) -> None:
        self._check_rate("patience")
        self._check_rate("tolerance")
        self._check_choice("direction", lanes.DIRECTIONS)
        self._check_size("keep")
        if self.lanes is not None:
            self._check_size("lanes")

    def evals(self, objective: Objective, state: State | None) -> int | jax.Array:
        ticks = lanes.TICKS * self._width(objective) * objective.evals_per_gradient
        return ticks if state is None else ticks + scouts.evals(objective, self._turns(state.private))

    def init(self, objective: Objective, key: jax.Array) -> State:
        width, zero, dtype = self._width(objective), jnp.int32(0), objective.dtype
        x = objective.starts(jax.random.uniform(key, (width, objective.n), dtype))
        memory = jax.vmap(lanes.rule_for(self.direction, objective.n).blank)(x)
        search = Search(
            lanes=lanes.start(objective, x, jnp.ones(width, bool), memory),
            errands=Errands(
                jnp.arange(width, dtype=jnp.int32) % turnover.FIRST_SIZE,
                jnp.full(width, moves.FRESH, jnp.int32),
            ),
            credit=moves.Credit.even(dtype),
            epoch=Epoch(zero, jnp.int32(turnover.FIRST_SIZE), jnp.int32(width), zero),
            evidence=evidence.start(dtype),
            scouts=scouts.start(x[0]),
            polished=jnp.full((), jnp.inf, dtype),
            step=zero,
        )
        population = pool.empty(turnover.LARGEST_SIZE, x[0])
        return State(
            objective.new_tally(), *population, search, minima=pool.empty(self.keep, x[0]), keep_noise=True
        )

    def step(self, objective: Objective, state: State, key: jax.Array) -> State:
        search, population = state.private, Points(state.population, state.values)
        scout_key, seed_key = jax.random.split(key)
        tally, scouted = scouts.advance(
            objective, state.tally, search.scouts, population, self._turns(search), search.step, scout_key
        )
        rule, minima = lanes.rule_for(self.direction, objective.n), Points(*state.minima)  # type: ignore[misc]
        bar = state.values[search.errands.parent]
        tally, descents = lanes.descend(
            objective, tally, rule, search.lanes, bar, minima, turnover.is_opening(search), self.tolerance
        )
        search = search._replace(lanes=descents, scouts=scouted, step=search.step + 1)
        state = state._replace(
            tally=tally, private=search, status=jnp.int32(Status.RUNNING), keep_noise=jnp.ones((), bool)
        )

        def turn_over(state: State) -> State:
            state = turnover.take_in(objective, state, self.tolerance)
            state, over = turnover.judge(objective, state, self.patience, self.tolerance)
            state = turnover.reseed(objective, state, self._allowed()[: len(moves.MOVES)], seed_key)
            return state._replace(status=jnp.where(over, jnp.int32(Status.CONVERGED), state.status))

        return jax.lax.cond(jnp.any(descents.done), turn_over, lambda state: state, state)

    def _width(self, objective: Objective) -> int:
        return self.lanes or objective.devices

    def _allowed(self) -> jax.Array:
        """Which moves, and then which scouts, are in use. The ablation overrides it."""
        return jnp.ones(len(moves.MOVES) + len(scouts.SCOUTS), bool)

    def _turns(self, search: Search) -> jax.Array:
        ready = search.epoch.started + search.epoch.number > 3
        easy = evidence.is_easy(search.evidence)
        return self._allowed()[len(moves.MOVES) :] & ready & scouts.turns(search.scouts, search.step, easy)
