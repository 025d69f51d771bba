"""Algorithm 3: the population-based Fletcher-Reeves method."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.descent.conjugate import Beta, fletcher_reeves
from jaxfr._src.evaluation.keys import key_words, split, uniform
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.paper.line_search import GeneticLineSearch
from jaxfr._src.paper.ray import Chromosome, ray_step
from jaxfr._src.paper.stopping import Progress, Stopping
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import State


@dataclasses.dataclass(frozen=True, init=False)
class PBFRM(Settings):
    """The method of Bhunia, Pal and Chattopadhyay (2015), with its settings.

    In one iteration every chromosome takes a steepest-descent step and then a Fletcher-Reeves
    step, each with λ from the genetic line search. Chromosomes never exchange anything.

    Args:
      popsize: the number of chromosomes.
      generations: rounds of the line search; short for `GeneticLineSearch(generations=...)`.
      init: "uniform" draws each coordinate of a start apart; "diagonal" puts them all at the same
        fraction of their ranges. It is stored as `starts`, because `init` is a solver's method.
      line_search: finds λ.
      beta: `beta(grad, last_grad, last_direction)`.
      stop: the run ends when all chromosomes meet its tests, or the best value stalls.
    """

    popsize: int
    starts: str
    line_search: GeneticLineSearch = traced(GeneticLineSearch())
    beta: Beta = fletcher_reeves
    stop: Stopping = traced(Stopping())
    maps_rows = True

    def __init__(
        self,
        popsize: int = 10,
        generations: int | None = None,
        init: str | None = None,
        *,
        line_search: GeneticLineSearch = GeneticLineSearch(),
        beta: Beta = fletcher_reeves,
        stop: Stopping = Stopping(),
        starts: str = "uniform",
    ) -> None:
        if generations is not None:
            line_search = dataclasses.replace(line_search, generations=generations)
        starts = starts if init is None else init
        if starts not in ("uniform", "diagonal"):
            raise ValueError(f"init must be 'uniform' or 'diagonal'; got {starts!r}.")
        vars(self).update(popsize=popsize, starts=starts, line_search=line_search, beta=beta, stop=stop)
        self._check_size("popsize")
        self._check_callable("beta")

    @property
    def generations(self) -> int:
        return self.line_search.generations

    def evals(self, objective: Objective, state: State | None) -> int:
        return 2 * self.popsize * (objective.evals_per_gradient + self.line_search.evals)

    def init(self, objective: Objective, key: jax.Array) -> State:
        shape = (self.popsize, objective.n if self.starts == "uniform" else 1)
        population = objective.starts(uniform(key_words(key), shape, objective.dtype))
        values = jnp.full(self.popsize, jnp.inf, objective.dtype)
        return State(objective.new_tally(), population, values, Progress.start())

    def step(self, objective: Objective, state: State, key: jax.Array) -> State:
        rows = state.population, split(key_words(key), self.popsize, 2)
        tally, (population, values, converged, bad_grad) = objective.map(
            self._two_steps, state.tally, rows, self.line_search.individuals
        )
        progress, status = self.stop._judge(
            state.private, state.tally.fun, tally.fun, jnp.all(converged), bad_grad[jnp.argmin(values)]
        )
        return State(tally, population, values, progress, status)

    def _two_steps(self, objective: Objective, tally: Tally, row: Any) -> tuple[Tally, Any]:
        """A fresh `Chromosome` remembers no direction, so its first step is steepest descent."""

        def one_step(carry: Any, key: jax.Array) -> tuple[Any, None]:
            return ray_step(objective, carry[0], carry[1], key, self.beta, self.line_search, self.stop), None

        x, keys = row
        (tally, end), _ = jax.lax.scan(one_step, (tally, Chromosome.at(x)), keys)
        return tally, (end.x, end.value, end.converged, end.bad_grad)
