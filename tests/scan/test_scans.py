"""The scans and screens that read a fit's structure from its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfr
from jaxfr._src.engines.host_evaluator import HostEvaluator
from jaxfr._src.evaluation.model import make_model
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.fitting.losses import sum_of_squares
from jaxfr._src.problem.box import make_box
from jaxfr._src.problem.parts import Parts
from jaxfr._src.scan import line
from jaxfr._src.search import projection
from tests.helpers import MULTISTART

NIGHTS = np.sort(np.random.default_rng(0).uniform(0, 1000, 120))
CHANNELS = np.arange(400.0)
TWO_PERIODS = [0, 2, 0, 0, 2, 0, -5], [20, 1000, 6.3, 20, 1000, 6.3, 5]
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the parts run outside the host's errstate


def two_periods(t, a, period, phase, b, other, lag, floor):
    return a * jnp.sin(2 * np.pi * t / period + phase) + b * jnp.sin(2 * np.pi * t / other + lag) + floor


def three_peaks(t, floor, *rest):
    return floor + sum(
        h * jnp.exp(-(((t - at) / w) ** 2)) for h, at, w in zip(*[iter(rest)] * 3, strict=True)
    )


def on_host(residual, lower, upper):
    def squares(x):
        total, found = sum_of_squares(residual(x), "linear", 1.0)
        return total, Parts(None, found)

    layout, box = make_box(lower, upper, None)
    model, data = make_model(squares, layout, (), True, False)
    return Objective(box.closed(), data, None, -np.inf, model, HostEvaluator(block=8))


def reaches(truth, model, t, y, *box, **options):
    """Whether a fit with no guess is as low as a local one from the truth."""
    fit, local = jaxfr.curve_fit(model, t, y, *box, **options), {"x0": np.array(truth), "max_evals": 32}
    start = jaxfr.curve_fit(model, t, y, *box, **options | local)
    return bool(fit.success and fit.fun <= start.fun * (1 + 1e-9))


@pytest.mark.parametrize(
    ("model", "linear", "separable"),
    [
        (lambda t, a, b, c: a * jnp.exp(-b * t) + c, [1, 0, 1], True),
        (lambda t, a, b, c: a * (1 + b * jnp.sin(c * t)), [1, 0, 0], True),
        (lambda t, a, b, c: jnp.exp(-a * t) + b * jnp.cos(c * t), [0, 1, 0], False),
        (lambda t, a, b, c: jnp.log(a + b * t**c), [0, 0, 0], False),
    ],
)
def test_the_jacobian_shows_which_parameters_are_linear(model, linear, separable):
    t = np.linspace(0.1, 2, 50)
    objective = on_host(lambda x: model(t, *x) - t, [0.1] * 3, 3)
    _, found = projection.structure_at(objective, objective.new_tally(), np.array([0.7, 1.9, 1.1]))
    assert found.linear.tolist() == linear and found.separable == separable


def test_linear_parameters_are_solved_for_inside_their_bounds():
    t, points = np.linspace(0, 2, 30), np.random.default_rng(0).uniform(0.1, 3, (8, 3))
    y, linear = 2 * np.exp(-t) + 0.5, np.array([True, False, True])
    objective = on_host(lambda x: x[0] * jnp.exp(-x[1] * t) + x[2] - y, [0, 0, 0], 3)
    for project in (projection.projected, projection.separably_projected):
        _, (solved, sums) = project(objective, objective.new_tally(), points, linear)
        np.testing.assert_allclose(sums, objective.values(objective.new_tally(), solved)[1], atol=1e-9)
        for x in solved:
            best = optimize.lsq_linear(np.stack([np.exp(-x[1] * t), t**0], 1), y, (0, 3))
            assert best.active_mask.any() or np.allclose(x[linear], best.x)
        assert np.all((solved > 0) & (solved < 3)) and np.array_equal(solved[:, 1], points[:, 1])


@pytest.mark.parametrize("origin", [0, 2_450_000])
def test_a_scan_is_a_periodogram_whose_grid_ignores_the_origin_of_time(origin):
    t, y = NIGHTS + origin, np.sin(2 * np.pi * NIGHTS / 7.7)
    objective = on_host(lambda x: x[0] * jnp.sin(2 * np.pi * t / x[1] + x[2]) - y, [0, 2, 0], [5, 1000, 6.3])
    scanner, axis = line.Scanner(objective, np.array([0.01, 300, 1.0]), None), np.arange(3) == 1
    tally, scan = scanner.begin(objective.new_tally(), axis, 4, 0.5)
    while scan.cursor < scan.length:
        tally, scan = scanner.carry_on(tally, scan)
    assert scanner.points(axis, scan.dips.share)[0, 1] == pytest.approx(7.7, rel=0.005)
    assert 500 < tally.nfev < 1500  # the range holds 500 independent frequencies
    assert scanner.begin(tally, np.arange(3) == 2, 4, 0.5)[1].length == 0  # the knots will do for the phase


@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
def test_a_weak_second_period_is_found(loss):
    def solved(key):
        random = np.random.default_rng(key)
        truth = [8, random.uniform(100, 300), 2, 1.2, random.uniform(3, 12), 4, 1]
        y = np.array(two_periods(NIGHTS, *truth)) + random.normal(size=120)
        y[::20] += 30 * (loss != "linear")
        return reaches(truth, two_periods, NIGHTS, y, *TWO_PERIODS, loss=loss, key=key)

    assert sum(map(solved, range(8))) >= 7


@pytest.mark.parametrize(("loss", "dtype"), [("linear", np.float32), ("poisson", np.float64)])
def test_a_weak_narrow_peak_is_found(loss, dtype):
    def solved(key):
        random = np.random.default_rng(key)
        truth = [3, 500, 100, 4, 60, 170, 3, 25, random.uniform(220, 390), 1]
        y, lower = random.poisson(three_peaks(CHANNELS, *truth)), np.array([0.1] + [0, 0, 0.5] * 3, dtype)
        return reaches(truth, three_peaks, CHANNELS, y, lower, [20] + [1000, 400, 10] * 3, loss=loss, key=key)

    assert sum(map(solved, range(8))) >= 7


def test_a_period_is_found_under_a_constraint_and_at_a_jump():
    truth = [8, 211, 2, 1.5, 5.3, 4, 1]
    y = two_periods(NIGHTS, *truth) + np.random.default_rng(0).normal(size=120)
    ordered = jaxfr.Constraint(lambda x: x[1] - x[4], 0)
    assert (
        sum(
            reaches(truth, two_periods, NIGHTS, y, *TWO_PERIODS, constraints=ordered, key=key)
            for key in range(4)
        )
        >= 3
    )
    y = (CHANNELS > 123.5) + 0.1 * np.random.default_rng(0).normal(size=400)
    assert 123 <= jaxfr.curve_fit(lambda t, h, at: h * (t > at), CHANNELS, y, [0, 0], [5, 400]).x[1] < 124


def test_a_scan_too_long_to_finish_names_its_parameter(monkeypatch):
    y = two_periods(NIGHTS, 8, 211, 2, 1.5, 5.3, 4, 1) + np.random.default_rng(0).normal(size=120)
    assert "Narrow" not in jaxfr.curve_fit(two_periods, NIGHTS, y, *TWO_PERIODS).message
    monkeypatch.setattr(line, "LONGEST", 256)
    fit = jaxfr.curve_fit(two_periods, NIGHTS, y, [0, 100, 0, 0, 2, 0, -5], TWO_PERIODS[1])
    assert (
        fit.unscanned.tolist() == (np.arange(7) == 4).tolist()
        and "other" in fit.message
        and "Narrow" in fit.message
    )


def test_a_slope_that_runs_off_to_its_bound_ends_soon():
    t = np.linspace(0, 10, 40)
    y = (t > 4.4) + 0.05 * np.random.default_rng(0).normal(size=40)

    def step(t, floor, height, slope, at):
        return floor + height * jax.nn.sigmoid(slope * (t - at))

    fits = [jaxfr.curve_fit(step, t, y, [-1, 0, 0.1, 0], [1, 3, 1000, 10], key=key) for key in range(5)]
    assert (
        all(fit.success and 4.3 < fit.x[3] < 4.65 for fit in fits)
        and np.median([fit.nfev for fit in fits]) < 15_000
    )


@pytest.mark.parametrize("solver", [jaxfr.Memetic(), MULTISTART], ids=["Memetic", "Multistart"])
def test_a_parameter_that_only_seems_linear_costs_no_answer(solver):
    t = np.linspace(0, 3, 40)

    def model(t, a, rate):
        return jnp.where(a < 8, a, 8 + (a - 8) ** 2 * t) * jnp.exp(-rate * t)

    fits = [
        jaxfr.curve_fit(model, t, model(t, 9.5, 0.8), [0, 0], [10, 3], solver=solver, key=key)
        for key in range(20)
    ]
    assert sum(np.allclose(fit.x, [9.5, 0.8]) for fit in fits) >= 19


def test_a_batch_with_its_own_xdata_weights_and_gaps_is_screened_right():
    random = np.random.default_rng(0)
    t, sigma = np.sort(random.uniform(0, 4, (70, 50))), random.uniform(0.02, 0.1, (70, 50))
    truth = random.uniform([1, 3, 0.5, 0], [4, 35, 5.5, 0], (70, 4))  # the floor is on its bound

    def wave(t, height, frequency, phase, floor):
        return height * jnp.sin(frequency * t + phase) + floor

    def fit(t, y, sigma):
        options = {"sigma": sigma, "nan_policy": "omit", "solver": MULTISTART}
        return jaxfr.curve_fit(wave, t, y, [0, 1, 0, 0], [5, 40, 6.3, 2], **options).x

    y = np.where(
        random.random(t.shape) < 0.1,
        np.nan,
        wave(t, *truth.T[:, :, None]) + sigma * random.normal(size=t.shape),
    )
    assert np.sum(np.abs(jax.vmap(fit)(t, y, sigma) - truth).max(1) < 0.2) >= 68


def test_a_slowly_converging_fit_is_polished_whichever_lane_leads():
    """Kowalik and Osborne's data, with NIST's certified values. Its lanes overtake each other."""
    t = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    certified = [0.19280693458, 0.19128232873, 0.12305650693, 0.13606233068]

    def rate(t, a, b, c, d):
        return a * (t**2 + b * t) / (t**2 + c * t + d)

    for key in range(20):
        np.testing.assert_allclose(jaxfr.curve_fit(rate, t, y, 0.01, 400, key=key).x, certified, rtol=1e-6)


def test_both_edges_of_a_box_are_found():
    t = np.linspace(0, 6, 90)

    def box(t, height, centre, width):
        return height * (abs(t - centre) < width / 2)

    def solved(key):
        random = np.random.default_rng(key)
        y = box(t, 3, random.uniform(1.5, 4.5), 1.1) + 0.3 * random.normal(size=90)
        return np.array_equal(box(t, *jaxfr.curve_fit(box, t, y, 0, 6, key=key).x) > 0, y > 1.5)

    assert sum(map(solved, range(12))) >= 11
