import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfr
from tests.helpers import ripples, rosenbrock


def solve(problem, **options):
    return jaxfr.minimize(problem.fun, problem.lower, problem.upper, **options)


def cost(result):
    return int(result.nfev + 2 * result.njev)


@pytest.mark.parametrize(("name", "dim", "rotate"), [("rastrigin", 50, 1), ("sinusoidal", 200, None)])
def test_it_finds_the_global_minimum_and_stops_by_itself(name, dim, rotate):
    for key in range(3):
        problem = jaxfr.problems.get(name, dim, shift=key, rotate=rotate)
        result = solve(problem, key=key)
        assert result.status == jaxfr.Status.CONVERGED
        assert result.fun == pytest.approx(problem.minimum, abs=1e-10)


def test_countless_equal_decoys_do_not_hide_a_minimum_among_many_coordinates():
    problem = jaxfr.problems.get("sinusoidal", 500)
    found = [float(solve(problem, key=key, engine="xla").fun) for key in range(8)]
    assert found.count(pytest.approx(problem.minimum)) >= 7  # which rare key misses depends on rounding


def test_an_ill_conditioned_fit_over_decades_with_no_guess():
    t, true = np.linspace(50, 125, 16), np.array([0.006, 6000.0, 350.0])

    def squares(b):
        return jnp.sum((b[0] * jnp.exp(b[1] / (t + b[2])) - true[0] * np.exp(true[1] / (t + true[2]))) ** 2)

    for key in range(3):
        np.testing.assert_allclose(
            jaxfr.minimize(squares, [1e-4, 100, 10], [10, 1e6, 1e5], key=key).x, true, rtol=1e-6
        )


def test_in_one_lane_an_easy_problem_costs_little_more_than_one_descent():
    options = {"solver": jaxfr.Memetic(lanes=1), "target": 1e-6}
    ours = [cost(jaxfr.minimize(rosenbrock, np.full(10, -5.0), 10, key=key, **options)) for key in range(9)]
    with_grad, bounds = jax.jit(jax.value_and_grad(rosenbrock)), [(-5, 10)] * 10
    starts = np.random.default_rng(0).uniform(-5, 10, (9, 10))
    theirs = [3 * optimize.minimize(with_grad, x, jac=True, bounds=bounds).nfev for x in starts]
    assert np.median(ours) <= 3 * np.median(theirs)


def test_minima_that_trail_the_best_are_true_minima():
    def camel(x):
        a, b = x
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2

    found = [int(jaxfr.minimize(camel, [-5, -5], 5, key=key).minima.found) for key in range(20)]
    assert found.count(6) >= 17  # the six-hump camel has six


def test_himmelblau_gives_all_four_minima():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    known = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]
    for key in range(20):
        minima = jaxfr.minimize(himmelblau, [-5, -5], 5, key=key).minima
        assert minima.found == 4
        np.testing.assert_allclose(sorted(minima.x[:4].tolist()), known, atol=1e-5)


def on_ripples(**options):
    return jaxfr.minimize(ripples, np.full(3, -4.0), 4, args=(np.ones(3),), **options)


def test_minima_are_stationary_distinct_and_in_order():
    result = on_ripples()
    x, values, found = result.minima
    assert (
        found == 8
        and np.all(np.diff(values) >= 0)
        and values[0] == pytest.approx(float(result.fun), abs=1e-14)
    )
    assert np.abs(jax.vmap(jax.grad(ripples), (0, None))(x, 1.0)).max() < 0.1
    assert len(np.unique(np.round(x, 1), axis=0)) == 8


def test_patience_buys_more_search_and_can_spend_a_whole_budget():
    assert on_ripples(solver=jaxfr.Memetic(patience=3)).njev > 2 * on_ripples().njev
    result = on_ripples(solver=jaxfr.Memetic(patience=np.inf), max_evals=100_000)
    assert 99_000 < result.nfev <= 100_000 and result.status == jaxfr.Status.MAX_EVALS


def test_a_tolerance_saves_the_polish():
    def quartic(x):
        return jnp.sum(x**4)

    fine, rough = (jaxfr.minimize(quartic, [-1, -1], 2, solver=jaxfr.Memetic(tolerance=t)) for t in (0, 1e-3))
    assert fine.fun < 1e-30 and rough.fun < 1e-3
    assert rough.nfev < fine.nfev


def test_a_tolerance_does_not_prolong_the_search():
    fine, rough = (
        np.median([on_ripples(key=key, solver=jaxfr.Memetic(tolerance=t)).nfev for key in range(15)])
        for t in (0, 1e-2)
    )
    assert rough < 2 * fine


@pytest.mark.parametrize(
    "options", [{"direction": "fletcher-reeves"}, {"direction": "polak-ribiere", "lanes": 24}]
)
def test_other_directions_and_widths(options):
    result = on_ripples(solver=jaxfr.Memetic(**options))
    assert result.success and result.fun < 1e-10


def test_it_ends_when_the_two_ways_of_evaluating_fun_disagree():
    """Rounding can differ between a value alone and a value with its gradient."""

    @jax.custom_jvp
    def fun(x):
        return jnp.sum(jnp.floor(x) ** 2)

    fun.defjvp(lambda x, dx: (jnp.sum(jnp.floor(x[0]) ** 2) + 1e-9, 0 * jnp.sum(dx[0])))
    result = jaxfr.minimize(fun, [-3, -3], 3, max_evals=10**6)
    assert result.status == jaxfr.Status.CONVERGED and result.fun == 0


def test_memory_is_linear_in_n():
    n = 100_000
    solve = jax.jit(lambda centre: jaxfr.minimize(ripples, -4.0, jnp.full(n, 4.0), args=(centre,)).x)
    assert solve.lower(np.zeros(n)).compile().memory_analysis().temp_size_in_bytes < 1000 * 8 * n
