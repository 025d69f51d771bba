"""Ordinary input on which an answer could be wrong and still be called a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfr
from jaxfr._src.calling.in_numpy import in_numpy
from jaxfr._src.run import cores
from tests.helpers import MULTISTART, bowl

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


KINKS = {  # of c, with the derivatives of x and of fun at c = 0.3
    "a lasso": (lambda x, c: (x[0] - c) ** 2 + (x[1] - 4 * c) ** 2 + abs(x).sum(), [0, 4], 4.6),
    "a moving kink": (lambda x, c: abs(x[0] - c) + (x[1] - x[0] ** 2) ** 2, [1, 0.6], 0),
    "a ridge": (
        lambda x, c: jnp.maximum(x[0] + x[1] - c, c - x[0] - x[1]) + (x**2).sum() / 4,
        [0.5, 0.5],
        0.075,
    ),
    "a norm": (lambda x, c: jnp.linalg.norm(x - c * jnp.array([1, 2])) + x[0] / 5, [1, 2], 0.2),
    "no kink": (lambda x, c: abs(x[0] + 3) / 5 + ((x - c) ** 2).sum(), [1, 1], 0.2),
}


@pytest.mark.parametrize("name", KINKS)
def test_derivatives_on_a_kink(name):
    fun, dx, dfun = KINKS[name]

    def solve(c):
        result = jaxfr.minimize(fun, [-2, -2], 2, args=(c,))
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jacrev(solve)(0.3), [*dx, dfun], atol=1e-4)


def test_a_descent_ends_on_a_kink():
    t = np.arange(16.0)
    shape = np.exp(-abs(t - 7) / 2)
    rows = np.random.default_rng(0).normal(shape, 0.02, (48, 16))

    def solve(y):
        return jaxfr.curve_fit(
            lambda t, a, s: a * jnp.interp(t - s, t, shape), t, y, [0, -2], 2, solver=MULTISTART
        )

    counts = jax.vmap(solve)(rows).nfev
    assert counts.max() < 10 * np.median(counts)


def test_a_constant_does_not_change_the_cost_of_a_search():
    def cost(constant):
        def wells(x):
            return jnp.sum((x**2 - 1) ** 2 + x / 4) + constant

        return np.mean([jaxfr.minimize(wells, [-2, -2], 2, key=key).nfev for key in range(6)])

    with jax.enable_x64(False):
        costs = [cost(constant) for constant in (0.0, 0.3, 0.5, 0.7, 9.0)]
    assert max(costs) < 1.3 * min(costs)


def test_a_constrained_descent_on_values_alone_is_not_fooled_by_rounding_into_repeating_a_point():
    seen, centre = [], 2 * np.random.default_rng(1).normal(size=3)

    def fun(x):
        seen.append(np.array(x))
        return float(np.sum((x - centre) ** 2))

    ball = jaxfr.Constraint(lambda x: float(np.sum(x**2)), upper=2)
    jaxfr.minimize(fun, [-3] * 3, 3, x0=[1, -1, 0.5], solver=jaxfr.Local(), constraints=ball, max_evals=300)
    distances = abs(np.array(seen)[:, None] - seen).max(-1)
    assert len(seen) > 20 and distances[distances > 0].min() > 1e-14


def test_a_stochastic_function_is_averaged_without_being_asked():
    def shaken(x, key):
        return bowl(x, 1 + jax.random.normal(key, x.shape))

    result, one = (jaxfr.minimize(shaken, [-9, -9], 9, stochastic=True, samples=m) for m in (None, 1))
    assert abs(result.x - 1).max() < 0.2 and abs(result.fun - 2) < 3 * result.fun_stderr
    assert np.isnan(one.fun_stderr) and "one draw" in one.message


def test_noise_that_nobody_declared_is_noticed():
    rng, calls = np.random.default_rng(0), []

    def simulate(x):
        calls.append(float(x))
        return 5 + calls[-1] ** 2 + rng.normal()

    result = jaxfr.minimize(simulate, -2, 2, max_evals=1600)
    assert result.noisy and "noisy" in result.message and result.nfev == len(calls) <= 1600
    assert abs(result.fun - 5 - result.x**2) < 4 * result.fun_stderr < 2


def test_an_assignment():
    costs = np.random.default_rng(1).integers(1, 30, (6, 6)).astype(float)
    once = jaxfr.Constraint(lambda x: jnp.append(x.sum(0), x.sum(1)), 1, 1)
    options = {"integrality": True, "constraints": once, "max_evals": 3000}
    result = jaxfr.minimize(lambda x: (costs * x).sum(), np.zeros((6, 6)), 1, **options)
    assert result.fun == costs[optimize.linear_sum_assignment(costs)].sum() and result.violation == 0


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
        monkeypatch.setattr(cores, "FEWEST_MEMBERS", 8)
        ways += [jax.vmap(solve)(rows), jaxfr.map(solve, rows), jaxfr.map(solve, rows, np.tile(t, (24, 1)))]
    for found, errors in ways:
        assert found.dtype == np.float32 and (abs(found - x) < stderr / 20).all()
        np.testing.assert_allclose(errors, stderr, rtol=1e-3)


def _huge_batch(wrap):
    centres = jax.ShapeDtypeStruct((10**9,), float) if wrap else np.broadcast_to(0.0, (10**9, 0))
    solve = jax.vmap(lambda centre: jaxfr.minimize(bowl, -1, 1, args=(centre.sum() if wrap else centre,)).x)
    return jax.eval_shape(solve, centres) if wrap else solve(centres)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: jaxfr.Memetic(lanes=10**9), "lanes can be at most 4,096"),
        (lambda: jaxfr.minimize(jnp.sum, 0, 1, stochastic=True, samples=10**9), "samples can be at most"),
        (lambda: jaxfr.least_squares(lambda x: x, np.zeros(10**5), 1), "at most 4,096 parameters"),
        (lambda: _huge_batch(False), "too large for vmap. Use jaxfr.map"),
        (lambda: _huge_batch(True), "too large for vmap. Use jaxfr.map"),
    ],
)
def test_what_is_beyond_a_limit_is_refused(call, limit):
    with pytest.raises(ValueError, match=limit):
        call()


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x: (x > 0) * jnp.sqrt(x), np.array([-1.0, 1.0])),
        (lambda x: (1e20 * x).astype(np.int32), np.array([-1.0, 1.0])),
        (lambda x: jnp.dot(x, x, preferred_element_type=np.int32), np.array([100, 100], np.int8)),
    ],
)
def test_numpy_stands_in_for_jax_only_where_they_agree(function, x):
    with pytest.raises(NotImplementedError), np.errstate(all="ignore"):
        in_numpy(jax.make_jaxpr(function)(x).jaxpr, [x])
