"""Ordinary data on which a fit could be wrong and still be called a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfr
from jaxfr._src.dispatch import plan
from tests.helpers import MULTISTART

KNOWN = {"absolute_sigma": True}


def line(t, offset, slope):
    return offset + slope * t


def ringing(t, height, frequency):
    return height * jnp.exp(-t / 2) * jnp.sin(frequency * t)


def growth(t, height, rate):
    return height * jnp.exp(rate * t)


def orthogonal(model, t, y, truth, sigma, x_sigma):
    """The fit with a shift for each point as a parameter, from the truth, and its errors."""

    def residuals(z):
        shifts = z[len(truth) :]
        return jnp.append((model(t + x_sigma * shifts, *z[: len(truth)]) - y) / sigma, shifts)

    start = np.append(truth, 0 * t)
    found = optimize.least_squares(jax.jit(residuals), start, jax.jit(jax.jacfwd(residuals)), xtol=1e-12)
    return found.x[: len(truth)], np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))[: len(truth)]


@pytest.mark.parametrize(
    ("model", "truth", "upper", "x_sigma"),
    [(ringing, [3, 4], [9, 60], 0.04), (growth, [1, 0.7], [9, 12], 0.15)],
)
def test_errors_in_x_give_the_orthogonal_fit_and_favour_no_steep_curve(model, truth, upper, x_sigma):
    for seed in range(3):
        rng, t = np.random.default_rng(seed), np.linspace(0, 4, 60)
        t, y = rng.normal(t, x_sigma), rng.normal(model(t, *truth), 0.1)
        fit = jaxfr.curve_fit(model, t, y, 0, upper, sigma=0.1, x_sigma=x_sigma, **KNOWN)
        x, stderr = orthogonal(model, t, y, truth, 0.1, x_sigma)
        assert fit.success and (abs(fit.x - x) < 0.1 * stderr).all()
        np.testing.assert_allclose(fit.stderr, stderr, rtol=0.05)
        assert fit.minima.fun[0] == fit.history.fun[-1] == fit.fun


def _as_scipy(model, t, y, start, **options):
    x, cov = optimize.curve_fit(lambda t, *x: np.asarray(model(t, *x), float), t, y, start, **options)
    return x, np.sqrt(np.diag(cov))


@pytest.mark.parametrize("engine", ["host", "kernel"])
def test_a_slope_of_infinity_times_zero_spoils_no_fit(engine):
    def hill(dose, floor, top, half, power):
        return top + (floor - top) / (1 + (dose / half) ** power)

    dose = np.append(0, np.geomspace(0.03, 40, 9))
    y = np.random.default_rng(0).normal(hill(dose, 1, 7, 1.5, 0.6), 0.03)
    box = [0, 0, 0.01, 0.1], [20, 20, 50, 4]
    fit = jaxfr.curve_fit(hill, dose, y, *box, solver=MULTISTART, engine=engine)
    x, stderr = _as_scipy(hill, dose, y, [1, 7, 1.5, 0.6])
    assert (abs(fit.x - x) < 0.01 * stderr).all()
    np.testing.assert_allclose(fit.stderr, stderr, rtol=0.01)


def test_a_slope_that_overflows_float32_spoils_no_fit():
    def step(t, height, rate, middle):
        return height / (1 + jnp.exp(rate * (middle - t)))

    t = np.linspace(0, 80, 120)
    y = np.random.default_rng(0).normal(step(t, 3, 1.8, 55), 0.03)
    x, stderr = _as_scipy(step, t, y, [3, 1.8, 55])
    with jax.enable_x64(False):
        fit = jax.jit(lambda y: jaxfr.curve_fit(step, t, y, 0, [9, 5, 80], solver=MULTISTART))(y)
    assert (abs(np.asarray(fit.x) - x) < 0.05 * stderr).all()
    np.testing.assert_allclose(fit.stderr, stderr, rtol=0.02)


def test_a_parameter_on_a_bound_has_the_error_of_the_curvature():
    t = np.linspace(0, 2, 25)
    y = np.random.default_rng(0).normal(2 - 0.1 * t, 0.1)
    fit = jaxfr.curve_fit(line, t, y, 0, 9)
    assert fit.at_bound.tolist() == [False, True]
    np.testing.assert_allclose(fit.stderr, _as_scipy(line, t, y, [1, 1], bounds=(0, 9))[1], rtol=1e-4)


def test_where_the_curvature_gives_none_it_is_nan_and_the_others_take_it_as_held():
    fit = jaxfr.likelihood_fit(lambda x: 2 * (x[0] - x[1]) ** 2 + x[1] - 3 * x[1] ** 2 / 10, [-3, 0], [3, 1])
    assert fit.x[1] == 0 and np.isnan(fit.stderr[1]) and fit.stderr[0] == pytest.approx(0.5)
    assert "gives x[1] no error" in fit.message


def test_a_wall_at_a_bound_is_that_bound():
    y = np.random.default_rng(0).normal(3, 0.5, 50)

    def nll(x):
        if not 0 < x[1] < 4:
            return np.inf
        return np.sum((y - x[0]) ** 2 / (1 + x[1] ** 2) + np.log(1 + x[1] ** 2)) / 2

    fit = jaxfr.likelihood_fit(nll, [0, 0], [9, 4])
    assert fit.at_bound[1] and fit.stderr[0] == pytest.approx(50**-0.5, rel=0.01)


@pytest.mark.parametrize("lowest", [0, -1e6])
def test_no_signal_determines_no_shape(lowest):
    t = np.linspace(1, 30, 40)
    fit = jaxfr.curve_fit(lambda t, a, power: a * t**-power, t, 0 * t, [lowest, 1], [1e12, 5])
    assert np.isinf(fit.stderr[1]) and "power" in fit.message


@pytest.mark.parametrize("engine", ["host", "kernel"])
def test_a_flat_pixel_determines_no_peak(engine):
    def peak(t, height, centre, width, floor):
        return height * jnp.exp(-(((t - centre) / width) ** 2)) + floor

    def errors(y):
        box = [0, 0, 0.1, -5], [9, 3, 2, 5]
        return jaxfr.curve_fit(
            peak, np.linspace(0, 3, 24), y, *box, solver=jaxfr.Multistart(), engine=engine
        ).stderr

    assert np.isinf(jax.vmap(errors)(np.outer([0, 3, -1.7, 0.25], np.ones(24)))[:, 1:3]).all()


def test_a_sandwich_cannot_see_the_noise_of_a_point_that_is_fitted_exactly():
    t, y = np.arange(30.0), np.random.default_rng(0).normal(size=30)
    fit = jaxfr.curve_fit(lambda t, level, spike: level + spike * (t == 7), t, y, -9, 9, cov_type="sandwich")
    assert (
        np.isinf(fit.stderr[1])
        and 0.1 < fit.stderr[0] < 0.3
        and "One point alone decides spike" in fit.message
    )


@pytest.mark.parametrize("cov_type", [None, "hac"])
def test_gaps_give_what_dropped_rows_give(cov_type):
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 300)
    y, kept = t + np.convolve(rng.normal(size=319), np.ones(20), "valid"), rng.random(300) < 0.4
    gappy = jaxfr.curve_fit(line, t, np.where(kept, y, np.nan), -50, 50, nan_policy="omit", cov_type=cov_type)
    dropped = jaxfr.curve_fit(line, t[kept], y[kept], -50, 50, cov_type=cov_type)
    np.testing.assert_allclose(gappy.stderr, dropped.stderr, rtol=1e-6)
    assert ("correlated" in gappy.message) == ("correlated" in dropped.message) == (cov_type is None)


def test_a_prior_that_jumps_at_a_seam_leaves_the_other_intervals_whole():
    t = np.linspace(0, 5, 50)
    y = np.random.default_rng(0).normal(3 * np.sin(2 * t - 0.05), 0.1)
    options = {"sigma": 0.1, "prior": lambda x: x[1] / 0.1, "periodic": [False, True], "confidence": 0.68269}
    fit = jaxfr.curve_fit(lambda t, a, p: a * jnp.sin(2 * t + p), t, y, 0, [9, 2 * np.pi], **options, **KNOWN)
    np.testing.assert_allclose(np.subtract(fit.interval, fit.x)[:, 0] / fit.stderr[0], [-1, 1], rtol=0.02)


@pytest.mark.parametrize("call", [jaxfr.least_squares, jaxfr.likelihood_fit])
def test_errors_follow_a_constraint_as_it_turns(call):
    def residuals(x):
        return jnp.array([x[0] - 2, 3 * x[1] - 2, x[0] * x[1] - 1])

    def stderr(tilt):
        fun = residuals if call is jaxfr.least_squares else lambda x: residuals(x) ** 2 / 2
        limit = jaxfr.Constraint(lambda x: x[0] + tilt * x[1] ** 2, upper=1.5)
        return call(fun, [0, 0], 4, x0=[1, 1], solver=jaxfr.Local(), constraints=limit).stderr

    np.testing.assert_allclose(jax.jacfwd(stderr)(1.0), (stderr(1.01) - stderr(0.99)) / 0.02, rtol=0.01)


def test_one_answer_however_it_is_called(monkeypatch):
    """Float32 could hold neither these times nor the place of the peak."""
    rng, t = np.random.default_rng(0), 1e6 + np.linspace(0, 1, 30)
    rows = rng.normal(np.exp(-(((t - 1e6 - rng.uniform(0.4, 0.6, (24, 1))) / 0.1) ** 2)), 0.02)

    def solve(y, t=t):
        def peak(t, height, middle):
            return height * jnp.exp(-(((t - 1e6 - middle) / 0.1) ** 2))

        fit = jaxfr.curve_fit(peak, t, y, 0, [2, 1], solver=MULTISTART)
        return fit.x, fit.stderr

    with jax.enable_x64(False):
        x, stderr = np.stack([solve(y) for y in rows], 1)
        ways = [jax.vmap(solve)(rows), jaxfr.map(solve, rows), jaxfr.map(solve, rows, np.tile(t, (24, 1)))]
        monkeypatch.setattr(plan, "FEWEST_MEMBERS", 8)
        ways += [jax.vmap(solve)(rows), jaxfr.map(solve, rows), jaxfr.map(solve, rows, np.tile(t, (24, 1)))]
    for found, errors in ways:
        assert found.dtype == np.float32 and (abs(found - x) < stderr / 20).all()
        np.testing.assert_allclose(errors, stderr, rtol=1e-3)


def test_errors_in_x_with_no_finite_value_fail_as_any_fit_does():
    t = np.linspace(0, 1, 9)
    fit = jaxfr.curve_fit(lambda t, a: jnp.log(-1 - a - t), t, t, 0, 5, sigma=0.1, x_sigma=0.1)
    assert fit.status == jaxfr.Status.NO_FINITE_VALUE and np.isnan(fit.x).all()


def test_errors_in_x_leave_held_flags_and_words_as_they_are():
    t, held = np.linspace(0, 1, 9), {"flag": True, "kind": "line"}
    bounds = ({"a": end, **held} for end in (0, 5))
    fit = jaxfr.curve_fit(lambda t, a, flag, kind: a * t, t, 2 * t, *bounds, sigma=0.1, x_sigma=0.1)
    assert fit.x["a"] == pytest.approx(2) and fit.x["flag"] is True and type(fit.x["kind"]) is str
