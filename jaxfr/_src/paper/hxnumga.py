"""HX-NUM-GA, the genetic algorithm that the paper compares itself with."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import select
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.paper.operators import heuristic_crossover, nonuniform_mutation
from jaxfr._src.paper.stopping import Progress, Stopping
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import State


@dataclasses.dataclass(frozen=True)
class HXNUMGA(Settings):
    """A real-coded genetic algorithm on x itself (Deep and Thakur, 2007). It uses no gradient.

    A generation is tournament selection, heuristic crossover and non-uniform mutation; the best
    point always survives. The paper gives no rates for it, so these defaults are our own.

    Attributes:
      popsize: the number of individuals.
      generations: the limit on iterations, and T in the mutation's (1 − t/T)^b.
      tournament: how many individuals compete to be a parent.
      crossover_rate: the probability that a child is crossed and not copied.
      mutation_rate: the probability that one gene mutates.
      mutation_decay: b.
      stall: the run ends when the best value has not fallen for this many generations.
    """

    popsize: int = 100
    generations: int = 2000
    tournament: int = 3
    crossover_rate: float = traced(0.7)
    mutation_rate: float = traced(0.02)
    mutation_decay: float = traced(4.0)
    stall: float = traced(200.0)

    def __post_init__(self) -> None:
        self._check_size("popsize", least=2)
        self._check_size("generations")
        self._check_size("tournament")
        self._check_rate("crossover_rate", high=1)
        self._check_rate("mutation_rate", high=1)
        self._check_rate("mutation_decay")
        self._check_rate("stall", low=1)

    def evals(self, objective: Objective, state: State | None) -> int:
        return self.popsize

    def init(self, objective: Objective, key: jax.Array) -> State:
        population = objective.starts(jax.random.uniform(key, (self.popsize, objective.n), objective.dtype))
        values = jnp.full(self.popsize, jnp.inf, objective.dtype)
        return State(objective.new_tally(), population, values, Progress.start())

    def step(self, objective: Objective, state: State, key: jax.Array) -> State:
        # The first step evaluates the starts, so that the objective has one call site.
        offspring = jnp.where(state.private.nit == 0, state.population, self._breed(objective, state, key))
        tally, values = objective.values(state.tally, offspring)
        lost_best = (jnp.arange(self.popsize) == jnp.argmax(values)) & (jnp.min(values) > tally.fun)
        population, values = select(lost_best, (tally.x[None], tally.fun[None]), (offspring, values))
        stop, no = Stopping(stall=self.stall, max_iter=self.generations), jnp.zeros((), bool)
        return State(
            tally, population, values, *stop._judge(state.private, state.tally.fun, tally.fun, no, no)
        )

    def _breed(self, objective: Objective, state: State, key: jax.Array) -> jax.Array:
        select_key, rate_key, cross_key, mutate_key = jax.random.split(key, 4)
        rivals = jax.random.randint(select_key, (2, self.popsize, self.tournament), 0, self.popsize)
        p, q = jnp.take_along_axis(rivals, jnp.argmin(state.values[rivals], axis=2, keepdims=True), 2)[..., 0]
        better, worse = select(state.values[p] <= state.values[q], (p, q), (q, p))
        crossed = heuristic_crossover(cross_key, state.population[better], state.population[worse])
        crosses = jax.random.uniform(rate_key, (self.popsize,), objective.dtype) < self.crossover_rate
        children = objective.box.clip(select(crosses, crossed, state.population[p]))
        shrink = (1 - state.private.nit.astype(objective.dtype) / self.generations) ** self.mutation_decay
        lower, upper = objective.box.region()
        return objective.box.clip(
            nonuniform_mutation(mutate_key, children, lower, upper, self.mutation_rate, shrink)
        )
