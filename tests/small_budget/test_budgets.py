"""A small budget: every call counts, and the run can be watched, stopped and resumed between calls."""

import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfr
from jaxfr import Status
from jaxfr._src.small_budget import paused
from tests.helpers import Watched, assert_same, ripples, rosenbrock

T = np.linspace(0, 4, 25)
BOX = [-2.0, -1.0], [3.0, 4.0]


class Simulator:
    """A function that JAX cannot trace, which records its calls."""

    def __init__(self, fun):
        self.fun, self.calls = fun, []

    def __call__(self, x):
        self.calls.append(np.array(x))
        return self.fun(np.array(x))


def wells(x, xp=np):
    """Four minima, of which the lowest is near (−1, 0)."""
    return xp.sum(((x - xp.array([0.5, 1.5])) ** 2 - 2.25) ** 2 + 0.3 * x)


def decay(x):
    return x[0] * np.exp(-x[1] * T) - 2 * np.exp(-0.7 * T) + 0.01 * np.cos(9 * T)


def search(kind, **options):
    """The result, and every point at which the function ran."""
    if kind == "gradients":
        watched = Watched(lambda x: wells(x, jnp))
        return jaxfr.minimize(watched, *BOX, **options), watched.points if watched.batches else []
    simulator = Simulator(wells if kind == "values" else decay)
    call = jaxfr.minimize if kind == "values" else jaxfr.least_squares
    return call(simulator, *BOX, **options), np.array(simulator.calls)


every_kind = pytest.mark.parametrize("kind", ["gradients", "values", "fit"])


@every_kind
def test_it_spends_its_budget_inside_the_box_and_seldom_twice_on_one_point(kind):
    result, points = search(kind, max_evals=70, solver=jaxfr.Memetic(patience=np.inf))
    assert result.nfev == len(points) == 70 and result.status == Status.MAX_EVALS
    assert np.all((points >= BOX[0]) & (points <= BOX[1])) and len(np.unique(points, axis=0)) >= 65


@pytest.mark.parametrize(("kind", "budget"), [("gradients", 1), ("values", 2), ("fit", 12)])
def test_a_tiny_budget_is_accepted(kind, budget):
    result, points = search(kind, max_evals=budget, x0=[1.0, 1.0])
    assert result.nfev == len(points) == budget and np.isfinite(result.fun)


def test_most_keys_find_the_lowest_of_four_wells_in_few_calls():
    least = optimize.minimize(wells, [-1, 0]).fun

    def share(fun, budget):
        found = [jaxfr.minimize(fun, *BOX, max_evals=budget, key=key).fun for key in range(10)]
        return np.mean(np.array(found) < least + 1e-3)

    assert share(lambda x: wells(x, jnp), 60) >= 0.8 and share(Simulator(wells), 160) >= 0.8


def test_most_keys_fit_in_few_calls_with_the_right_errors():
    exact = optimize.least_squares(decay, [2, 1], xtol=1e-14)
    stderr = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)) * 2 * exact.cost / (len(T) - 2))
    fits = [search("fit", max_evals=50, key=key)[0] for key in range(10)]
    right = [np.all(abs(f.x - exact.x) < 0.1 * stderr) and np.allclose(f.stderr, stderr, 0.01) for f in fits]
    assert np.mean(right) >= 0.8


@pytest.mark.parametrize("wrap", [lambda f: f, Simulator])
def test_an_easy_problem_ends_by_itself_polished_and_confirmed(wrap):
    result = jaxfr.minimize(
        wrap(lambda x: (x[0] - 0.3) ** 4 + (x[0] - 0.3) ** 2 + (x[1] - x[0]) ** 2 + 1), *BOX, max_evals=380
    )
    assert result.success and result.confirmations >= 8 and result.minima.found == 1
    np.testing.assert_allclose(result.x, 0.3, atol=1e-6)


def test_equal_minima_are_listed():
    result = jaxfr.minimize(lambda x: (x**2 - 1) ** 2, -2, 3, max_evals=300)
    assert result.success and result.minima.found == 2
    np.testing.assert_allclose(np.sort(result.minima.x[:2]), [-1, 1], atol=1e-3)


@every_kind
def test_a_callback_acts_after_each_call(kind):
    counts = []
    stopped, _ = search(kind, max_evals=200, callback=lambda r: counts.append(int(r.nfev)) or r.nfev >= 20)
    assert stopped.status == Status.CALLBACK and counts[-1] == 20 and max(np.diff(counts)) == 1


@every_kind
def test_a_resumed_run_pays_for_no_call_again_and_ends_as_an_unbroken_one(kind, tmp_path):
    def interrupt(result):
        if result.nfev == 17:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        search(kind, max_evals=60, checkpoint=tmp_path / "run", callback=interrupt)
    whole, _ = search(kind, max_evals=60)
    resumed, points = search(kind, max_evals=60, checkpoint=tmp_path / "run")
    assert_same(resumed, whole)
    assert len(points) <= 60 - 17 + 3  # a probe, and two calls by which the function is known again


def test_a_slow_function_outlasts_the_paused_routine_and_no_thread_is_left(monkeypatch):
    expected = search("values", max_evals=20)[0]
    monkeypatch.setattr(paused, "WAIT_PER_WORK", 0)
    monkeypatch.setattr(paused, "LEAST_WAIT", 0.05)
    slow = search("values", max_evals=20, callback=lambda result: time.sleep(0.2 * (int(result.nfev) == 14)))[
        0
    ]
    assert_same(slow, expected)
    for thread in threading.enumerate():
        if thread.name == "jaxfr-paused":
            thread.join(60)
            assert not thread.is_alive()


@pytest.mark.parametrize("scale", [1e-30, 1e40])
def test_values_alone_need_no_scaling_and_pass_over_nan(scale):
    def fun(x):
        return scale * ((x[0] / 1e4 - 0.5) ** 2 + (1e4 * x[1] - 2) ** 2) if x[0] > 2e3 else np.nan

    result = jaxfr.minimize(Simulator(fun), [0, 0, 7], [1e4, 1e-4, 7], max_evals=120)
    assert result.x[0] == pytest.approx(5e3, rel=1e-3) and result.x[1:].tolist() == [1e-4, 7]


@pytest.mark.parametrize("lower", [-np.inf, 2e6])
def test_values_alone_follow_a_constraint(lower):
    disc = jaxfr.Constraint(lambda x: 1e6 * float(x @ x), lower, 2e6)
    result = jaxfr.minimize(Simulator(np.sum), [-3, -3], 3, constraints=disc, max_evals=100)
    np.testing.assert_allclose([*result.x, 1e6 * result.multipliers[0]], [-1, -1, 0.5], atol=1e-2)
    assert result.status != Status.INFEASIBLE and result.violation < 1e-6


def test_local_keeps_to_its_basin_with_values_alone():
    simulator = Simulator(lambda x: float(ripples(x, 0.0)))
    result = jaxfr.minimize(simulator, -np.inf, np.inf, x0=[0.8, 0.1], solver=jaxfr.Local(), max_evals=100)
    assert result.success and "local minimum" in result.message
    np.testing.assert_allclose(result.x, [0.862, 0], atol=1e-3)


def test_local_with_values_alone_starts_far_inside_a_wide_range():
    simulator = Simulator(lambda x: np.sum(np.log(x / [3, 0.2]) ** 2) if x.all() else np.nan)
    result = jaxfr.minimize(simulator, 0, 1e6, x0=[1.0, 1.0], solver=jaxfr.Local(), max_evals=150)
    assert result.success and not result.against_wall
    np.testing.assert_allclose(result.x, [3, 0.2], rtol=1e-5)


def test_values_alone_go_round_a_periodic_range():
    simulator = Simulator(lambda x: -np.cos(x - 0.2))
    result = jaxfr.minimize(
        simulator, 0, 2 * np.pi, x0=6.0, periodic=True, solver=jaxfr.Local(), max_evals=60
    )
    assert result.x == pytest.approx(0.2, abs=1e-5) and min(simulator.calls) >= 0


def test_each_start_costs_one_call_and_a_row_of_nan_none():
    starts = np.array([[2.0, 3.0], [np.nan, np.nan], [-9.0, 0.0], [2.0, 0.0]])
    counts = []
    result, points = search("gradients", starts=starts, max_evals=9, callback=lambda r: counts.append(r.nfev))
    assert counts == list(range(1, 10)) and result.fun <= wells(np.array([2.0, 0.0]))
    assert {(2, 3), (-2, 0), (2, 0)} <= set(map(tuple, points[:4]))


def test_level_ground_confirms_nothing():
    assert jaxfr.minimize(lambda x: 0 * x.sum(), *BOX, max_evals=50).status == Status.MAX_EVALS


def test_local_spends_its_budget_with_gradients():
    assert jaxfr.minimize(rosenbrock, -5, 5, x0=[-1.2, 1], solver=jaxfr.Local(), max_evals=7).nfev == 7


def test_xla_takes_the_same_steps_and_a_new_budget_compiles_nothing(compilations):
    def solve(engine, budget):
        return jaxfr.minimize(ripples, *BOX, args=(0.3,), max_evals=budget, engine=engine)

    np.testing.assert_allclose(solve("xla", 30).history.fun, solve("host", 30).history.fun, atol=1e-9)
    compilations.clear()
    assert int(solve("xla", 31).nfev) == 31 and not compilations


def test_a_vast_budget_searches_as_none_does():
    assert_same(*(jaxfr.minimize(ripples, *BOX, args=(0.3,), max_evals=budget) for budget in (None, 10**8)))
