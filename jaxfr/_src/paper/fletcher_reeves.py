"""Algorithm 1, Fletcher-Reeves, and steepest descent, which the paper sets against it."""

import dataclasses

import jax

from jaxfr._src.descent.conjugate import Beta, fletcher_reeves, no_beta
from jaxfr._src.evaluation.keys import uniform
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.paper.line_search import GeneticLineSearch
from jaxfr._src.paper.ray import Chromosome, ray_step
from jaxfr._src.paper.stopping import Progress, Stopping
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import State


@dataclasses.dataclass(frozen=True)
class FletcherReeves(Settings):
    """One conjugate-gradient descent, from `x0` or a random point. An iteration is one step.

    Attributes:
      line_search: finds λ; anything with the `evals` and `search` of `GeneticLineSearch`.
      beta: `beta(grad, last_grad, last_direction)`.
      stop: the stopping tests.
    """

    line_search: GeneticLineSearch = traced(GeneticLineSearch())
    beta: Beta = fletcher_reeves
    stop: Stopping = traced(Stopping())

    def __post_init__(self) -> None:
        self._check_callable("beta")

    def evals(self, objective: Objective, state: State | None) -> int:
        return objective.evals_per_gradient + self.line_search.evals

    def init(self, objective: Objective, key: jax.Array) -> State:
        population = objective.starts(uniform(key, (1, objective.n), objective.dtype))
        point = Chromosome.at(population[0])
        return State(objective.new_tally(), population, point.value[None], (point, Progress.start()))

    def step(self, objective: Objective, state: State, key: jax.Array) -> State:
        point, progress = state.private
        tally, point = ray_step(objective, state.tally, point, key, self.beta, self.line_search, self.stop)
        progress, status = self.stop._judge(
            progress, state.tally.fun, tally.fun, point.converged, point.bad_grad
        )
        return State(tally, point.x[None], point.value[None], (point, progress), status)


@dataclasses.dataclass(frozen=True)
class SteepestDescent(FletcherReeves):
    """`FletcherReeves` with β = 0."""

    beta: Beta = no_beta
