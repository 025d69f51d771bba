import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import rosenbrock


@dataclasses.dataclass(frozen=True)
class ExactOnQuadratics:
    """The minimum of the parabola through three points of the ray."""

    evals = 4

    def search(self, evaluate, carry, reach, key):
        h = 0.01 * reach
        carry, (a, b, c) = evaluate(carry, h * jnp.arange(3))
        step = h * (3 * a - 4 * b + c) / (2 * (a - 2 * b + c))
        carry, values = evaluate(carry, step[None])
        return carry, step, values[0]


def test_with_exact_steps_fletcher_reeves_ends_a_quadratic_in_n_steps():
    random, n = np.random.default_rng(0), 6
    root = random.normal(size=(n, n))
    matrix = root @ root.T + np.eye(n)

    def after(steps, kind):
        solver = kind(line_search=ExactOnQuadratics(), stop=jaxfr.Stopping(max_iter=steps))
        return jaxfr.minimize(quadratic, -20, 20, x0=np.ones(n), solver=solver).fun

    def quadratic(x):
        return x @ matrix @ x

    assert after(n, jaxfr.FletcherReeves) < 1e-15
    assert after(n - 1, jaxfr.FletcherReeves) > 1e-6
    assert after(n, jaxfr.SteepestDescent) > 1e-4


@pytest.mark.parametrize("test", [{"ftol": 0.05}, {"max_gtol": 0.5}, {"gtol": 0.5}, {"xtol": 0.01}])
def test_each_stopping_test_ends_a_descent_early(test):
    def steps(**tests):
        solver = jaxfr.FletcherReeves(stop=jaxfr.Stopping(**tests))
        result = jaxfr.minimize(rosenbrock, -2, 2, x0=[-1.2, 1], solver=solver)
        assert result.success
        return result.nit

    assert steps(**test) < steps()


def test_pbfrm_has_the_papers_settings_and_cost():
    solver = jaxfr.PBFRM(stop=jaxfr.Stopping(max_iter=1))
    search = solver.line_search
    assert (solver.popsize, solver.generations, search.individuals) == (10, 20, 30)
    assert (search.crossover_rate, search.mutation_rate) == (0.9, 0.15)
    result = jaxfr.minimize(rosenbrock, [-2, -2], 2, solver=solver)
    assert (result.nfev, result.njev, result.status) == (2 * 10 * (1 + 30 * 21), 20, jaxfr.Status.MAX_ITER)


UNIFORM = [(2, 2), (3, 100), (5, 2), (6, 10), (7, 10), (8, 5), (12, 10), (13, 5)]
DIAGONAL = [(1, 10), (2, 1000), (5, 50), (13, 100)]


@pytest.mark.parametrize(
    ("number", "dim", "init"),
    [(*row, "uniform") for row in UNIFORM] + [(*row, "diagonal") for row in DIAGONAL],
)
def test_pbfrm_solves_the_rows_that_it_can(number, dim, init):
    rows = jaxfr.study.run([jaxfr.PBFRM(init=init)], [jaxfr.problems.get(number, dim)], stop_at_target=True)
    assert sum(row["solved"] for row in rows) >= 25


def test_hxnumga_solves_a_multimodal_problem_with_no_gradient():
    problem = jaxfr.problems.get("rastrigin", 5, shift=0)
    result = jaxfr.minimize(problem.fun, problem.lower, problem.upper, solver=jaxfr.HXNUMGA())
    assert result.fun < 1e-4 and result.njev == 0


def test_a_solver_can_be_stepped_by_hand():
    objective, solver = jaxfr.Objective.of(rosenbrock, [-2, -2], 2), jaxfr.PBFRM(popsize=3)
    state, step = solver.init(objective, jax.random.key(0)), jax.jit(solver.step)
    first = step(objective, state, jax.random.key(1))
    second = step(objective, first, jax.random.key(2))
    assert np.all(second.values <= first.values) and second.tally.fun < first.tally.fun
    assert second.tally.nfev == 2 * solver.evals(objective, state)


def test_a_solver_of_ones_own_gets_the_driver_and_derivatives():
    @dataclasses.dataclass(frozen=True)
    class RandomSearch:
        def evals(self, objective, state):
            return 100

        def init(self, objective, key):
            return jaxfr.State(objective.new_tally(), jnp.zeros((100, objective.n)), jnp.zeros(100))

        def step(self, objective, state, key):
            points = objective.starts(jax.random.uniform(key, state.population.shape))
            tally, values = objective.values(state.tally, points)
            return jaxfr.State(tally, points, values)

    def solve(a):
        return jaxfr.minimize(lambda x: (x - 2 * a) ** 2, 0, 1, solver=RandomSearch(), max_evals=5000).x

    assert jax.value_and_grad(solve)(0.2) == pytest.approx((0.4, 2), abs=1e-3)
