"""Likelihood fits, profile intervals and derived quantities, against Minuit and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from iminuit import Minuit
from jax.scipy.stats import norm
from matplotlib.figure import Figure
from scipy import optimize, stats

import jaxfr
from tests.helpers import assert_same

LOCAL = jaxfr.Local()
RANDOM = np.random.default_rng(0)
SAMPLE = np.concatenate([RANDOM.normal(0, 1, 120), RANDOM.normal(2.8, 0.7, 80)])
DOSES = np.array([0.2, 0.5, 1, 1.5, 2, 3, 4])
RATES = 10 * DOSES / (4 + DOSES) + RANDOM.normal(0, 0.3, 7)
T = np.linspace(0, 4, 12)
Y = 1 + 2 * T + RANDOM.normal(0, 0.5, 12)


def mixture(x, norm=norm, xp=jnp):
    return -xp.log(x[0] * norm.pdf(SAMPLE, x[1], x[2]) + (1 - x[0]) * norm.pdf(SAMPLE, x[3], x[4]))


def saturation(dose, top, half):
    return top * dose / (half + dose)


def counts(x, seen=5):
    """A signal on a background, which is also counted alone for four times as long."""
    return x[0] + x[1] - seen * jnp.log(x[0] + x[1]) + 4 * x[1] - 14 * jnp.log(4 * x[1])


def gaussian(x, sample=SAMPLE):
    return -norm.logpdf(sample, x[0], x[1])


def line(t, slope, offset):
    return slope * t + offset


def line_fit(y=Y, lower=(-9, -9), upper=9, **options):
    return jaxfr.curve_fit(line, T, y, lower, upper, **{"confidence": 0.9, **options})


LIKELIHOODS = {
    "mixture": (mixture, [0, -5, 0.2, -5, 0.2], [1, 5, 5, 5, 5]),
    "saturation": (lambda x: ((saturation(DOSES, *x) - RATES) / 0.3) ** 2 / 2, [0, 0], [1e3, 1e3]),
    "rate near zero": (counts, [0, 0.01], [50, 50]),
}


@functools.cache
def fitted(name):
    return jaxfr.likelihood_fit(*LIKELIHOODS[name], confidence=0.95)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_errors_and_intervals_are_minuits(name):
    (nll, lower, upper), fit = LIKELIHOODS[name], fitted(name)
    total = jax.jit(lambda x: nll(x).sum() - fit.fun)  # Minuit's differences coarsen with the value
    minuit = Minuit(total, np.array(fit.x + fit.stderr / 3))  # from the minimum itself, its steps are poor
    minuit.errordef, minuit.strategy, minuit.tol = 0.5, 2, 1e-4
    np.testing.assert_allclose(fit.stderr, minuit.migrad().hesse().errors, rtol=0.01)
    minuit.limits = list(zip(lower, upper, strict=True))  # only now, since they distort its Hessian
    ends = [(error.lower, error.upper) for error in minuit.migrad().minos(cl=0.95).merrors.values()]
    np.testing.assert_allclose(np.subtract(fit.interval, fit.x).T, ends, rtol=0.002)
    assert "Another minimum" not in fit.message and "lower point" not in fit.message


def test_a_sum_of_squares_has_the_intervals_of_its_likelihood():
    known = {"sigma": 0.3, "absolute_sigma": True, "confidence": 0.95}
    fit = jaxfr.curve_fit(saturation, DOSES, RATES, 0, 1e3, **known)
    np.testing.assert_allclose(fit.interval, fitted("saturation").interval, rtol=1e-4)
    np.testing.assert_allclose((fit.aic, fit.bic), (fitted("saturation").aic, fitted("saturation").bic))


@pytest.mark.parametrize("points", [3, 12, 3000])
def test_a_straight_line_gives_students_interval(points):
    t = np.linspace(0, 4, points)
    y = 1 + 2 * t + np.random.default_rng(1).normal(0, 0.1, points)
    fit, known = jaxfr.curve_fit(line, t, y, -9, 9, confidence=0.9), stats.linregress(t, y)
    half = stats.t.ppf(0.95, points - 2) * np.array([known.stderr, known.intercept_stderr])
    np.testing.assert_allclose(np.subtract(fit.interval, fit.x), [-half, half], rtol=1e-5)
    deviance = points * np.log(fit.fun / points)
    assert (fit.aic, fit.bic) == pytest.approx((deviance + 4, deviance + 2 * np.log(points)))


def test_a_poisson_loss_has_the_interval_of_its_deviance():
    fit = jaxfr.curve_fit(lambda t, rate: rate, [0, 1], [1, 2], 0, 50, loss="poisson", confidence=0.9)
    ends = np.ravel(fit.interval)
    np.testing.assert_allclose(2 * (2 * ends - 3 - 3 * np.log(ends / 1.5)), stats.chi2.ppf(0.9, 1), rtol=1e-4)


def test_intervals_cover_the_truth_under_map_and_a_bad_member_spoils_no_other():
    data = saturation(DOSES, 10, 2) + np.random.default_rng(2).normal(0, 0.2, (1001, 7))
    data[-1, 0] = np.nan

    def fit(y):
        return jaxfr.curve_fit(saturation, DOSES, y, 0, 1e3, x0=[5, 1], solver=LOCAL, confidence=0.9)

    fits = jaxfr.map(fit, data)
    low, high = fits.interval
    covered = np.mean((low[:-1] <= [10, 2]) & (high[:-1] >= [10, 2]), axis=0)
    assert (abs(covered - 0.9) <= 0.03).all() and np.isnan([low[-1], high[-1]]).all()
    assert "not found" not in fits.message and "lower point" not in fits.message and "interval" in str(fits)
    alone = fit(data[0])
    np.testing.assert_allclose((low[0], high[0]), alone.interval, rtol=1e-5)

    def ratio(x):
        return x[0] / x[1]

    np.testing.assert_allclose(
        np.array(jaxfr.propagate(ratio, fits))[:, 0], jaxfr.propagate(ratio, alone), 1e-5
    )


def test_a_likelihood_is_jitted_and_differentiated():
    def errors(scale):
        options = {"args": (scale * SAMPLE,), "x0": [0, 1], "solver": LOCAL, "confidence": 0.9}
        fit = jaxfr.likelihood_fit(gaussian, [-9, 0.1], 9, **options)
        return fit.stderr, jnp.stack(fit.interval), jaxfr.propagate(lambda x: x[1] ** 2, fit)[1]

    found, slopes = jax.jit(lambda scale: jax.jvp(errors, (scale,), (1.0,)))(1.0)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-5), found, errors(1.0))
    np.testing.assert_allclose(found[0], SAMPLE.std() / np.sqrt([200, 400]), rtol=1e-6)
    np.testing.assert_allclose([*slopes[0], slopes[2]], [*found[0], 2 * found[2]], rtol=1e-5)


def test_a_parameter_on_its_bound_has_a_one_sided_interval():
    fit = jaxfr.likelihood_fit(lambda rate: rate + 3 - 2 * jnp.log(rate + 3), 0, 100, confidence=0.9)
    limit = optimize.brentq(lambda rate: 2 * rate - 4 * np.log(1 + rate / 3) - stats.chi2.ppf(0.9, 1), 0, 9)
    assert (fit.x, fit.interval[0]) == (0, 0) and fit.interval[1] == pytest.approx(limit, 1e-4)
    assert fit.stderr == pytest.approx(3 / 2**0.5)
    assert "A bound stopped x" in fit.message and "pass confidence" not in fit.message
    assert np.isnan(fit.bic) and fit.aic == pytest.approx(2 * fit.fun + 2)


@pytest.mark.parametrize("upper", [500, np.inf])
def test_a_profile_that_never_rises_enough_ends_at_the_bound(upper):
    options = {"sigma": 1, "absolute_sigma": True, "confidence": 0.95, "x0": [1, 1], "solver": LOCAL}
    fit = jaxfr.curve_fit(saturation, DOSES, RATES, 0, [np.inf, upper], **options)
    assert fit.interval[1][1] == upper and 0 < fit.interval[0][1] < fit.x[1]
    assert "half does not rise to the threshold" in fit.message


def test_a_profile_that_meets_a_lower_minimum_says_so():
    fit = jaxfr.likelihood_fit(lambda x: (x**2 - 1) ** 2 + x / 4, -3, 3, x0=1, solver=LOCAL, confidence=0.99)
    assert fit.x > 0 > fit.profile.lowest_x and "met a lower point" in fit.message
    assert np.nanmin(fit.profile.rise) == 0


def test_held_and_whole_parameters_count_as_known():
    held, whole = line_fit(lower=[2, -9], upper=[2, 9]), line_fit(integrality=[True, False])
    half = stats.t.ppf(0.95, 11) * stats.sem(Y - 2 * T)
    for fit in held, whole:
        np.testing.assert_allclose(np.subtract(fit.interval, fit.x), [[0, -half], [0, half]], rtol=1e-5)
        assert "profile" not in fit.message
    assert whole.aic == pytest.approx(held.aic + 2)


def test_errors_and_intervals_lie_along_a_curved_constraint():
    """The squares of the parameters are the shares of three outcomes."""
    seen, sphere = np.array([10, 20, 70]), jaxfr.Constraint(lambda x: x @ x, 1, 1)
    fit = jaxfr.likelihood_fit(
        lambda x: -seen * jnp.log(x**2), [0] * 3, 1, constraints=sphere, confidence=0.9
    )
    np.testing.assert_allclose(fit.stderr, np.sqrt((1 - seen / 100) / 400), rtol=1e-4)
    rises = stats.binom.logpmf(seen, 100, seen / 100) - stats.binom.logpmf(seen, 100, np.square(fit.interval))
    np.testing.assert_allclose(2 * rises, stats.chi2.ppf(0.9, 1), rtol=1e-3)
    assert fit.aic == pytest.approx(2 * fit.fun + 4)


def test_an_interval_ends_where_a_constraint_does():
    free = line_fit()
    limit = float(free.x[0] + free.stderr[0])
    fit = line_fit(constraints=jaxfr.Constraint(lambda x: x[0], upper=limit))
    np.testing.assert_allclose(np.array(fit.interval)[:, 0], (free.interval[0][0], limit), rtol=1e-4)
    assert "profile of slope does not rise" in fit.message


@pytest.mark.parametrize("xp", [jnp, np])
def test_parameters_of_a_likelihood_that_cannot_be_told_apart(xp):
    def nll(x):
        return xp.square((SAMPLE - x[0] * x[1]) / x[2]) / 2 + xp.log(x[2])

    fit = jaxfr.likelihood_fit(nll, [0.1] * 4, 5, x0=[2, 1, 1, 1], solver=LOCAL)
    np.testing.assert_allclose(fit.stderr, [np.inf, np.inf, SAMPLE.std() / 20, np.inf], rtol=1e-4)
    assert "does not determine x[0], x[1], x[3]:" in fit.message
    errors = jaxfr.propagate(lambda x: xp.stack([x[0], 2 * x[2]]), fit)[1]
    np.testing.assert_allclose(errors, [np.inf, SAMPLE.std() / 10], rtol=1e-4)


def test_a_likelihood_that_a_wall_stops_has_no_standard_error():
    fit = jaxfr.likelihood_fit(lambda x: jnp.where(x < 1, jnp.nan, x**2), -5, 5, confidence=0.9)
    assert np.isnan(fit.stderr) and "standard errors are NaN" in fit.message
    assert fit.interval == pytest.approx((1, np.sqrt(1 + stats.chi2.ppf(0.9, 1) / 2)), rel=1e-4)


def test_a_numpy_likelihood_is_counted_and_stays_in_its_box_and_budget():
    (_, lower, upper), exact, points = LIKELIHOODS["mixture"], fitted("mixture"), []

    def nll(x):
        points.append(np.array(x))
        return mixture(x, stats.norm, np)

    def fit(**options):
        points.clear()
        found = jaxfr.likelihood_fit(nll, lower, upper, x0=exact.x, solver=LOCAL, confidence=0.95, **options)
        assert found.nfev == len(points) and np.array_equal(np.clip(points, lower, upper), points)
        return found

    whole, short = fit(), fit(max_evals=900)
    np.testing.assert_allclose([whole.stderr, *whole.interval], [exact.stderr, *exact.interval], rtol=1e-3)
    assert short.nfev <= 900 and np.isnan(short.interval).any() and "Raise max_evals" in short.message


def test_a_hessian_by_differences_resolves_a_small_parameter_of_a_large_sample_in_float32():
    sample, lower = stats.zscore(np.random.default_rng(0).normal(size=30_000)), np.float32([-5, 0.2])
    fit = jaxfr.likelihood_fit(lambda x: -stats.norm.logpdf(sample, *x), lower, 5, x0=[0, 1], solver=LOCAL)
    np.testing.assert_allclose(fit.stderr, np.array([30_000, 60_000]) ** -0.5, rtol=0.01)


def test_a_numpy_likelihood_with_its_own_gradient():
    nll = jaxfr.scipy.from_numpy(lambda x: np.cosh(2 * x), lambda x: 2 * np.sinh(2 * x))
    assert jaxfr.likelihood_fit(nll, -1, 3).stderr == pytest.approx(0.5, rel=1e-4)


def test_a_search_that_spends_its_budget_leaves_enough_for_the_intervals():
    fit = line_fit(solver=jaxfr.Multistart(patience=np.inf), max_evals=4000)
    assert fit.status == jaxfr.Status.MAX_EVALS and fit.nfev <= 4000
    np.testing.assert_allclose(fit.interval, line_fit().interval, rtol=1e-5)


@pytest.mark.parametrize("solver", [None, jaxfr.Multistart(), LOCAL])
def test_intervals_compile_nothing_more_on_the_host(solver, compilations):
    def fit(**options):
        return jaxfr.likelihood_fit(mixture, *LIKELIHOODS["mixture"][1:], x0=guess, solver=solver, **options)

    guess = np.array(fitted("mixture").x)
    plain = fit()
    compilations.clear()
    assert int(fit(confidence=0.5).nfev) > int(plain.nfev) and not compilations and plain.interval is None


def test_propagate_gives_a_band_with_or_without_jax():
    fit, design = line_fit(), np.stack([T, np.ones(12)], 1)
    band = np.sqrt(np.diag(design @ fit.cov @ design.T))
    for xp in jnp, np:
        value, stderr = jaxfr.propagate(lambda x: {"y": xp.dot(design, x), "z": x[0] + 1j * x[1]}, fit)  # noqa: B023
        np.testing.assert_allclose([value["y"], stderr["y"]], [design @ fit.x, band], rtol=1e-7)
        assert stderr["z"] == pytest.approx(fit.stderr[0] + 1j * fit.stderr[1])


def test_intervals_are_saved(tmp_path):
    fit = line_fit(lower={"slope": -9, "offset": -9})
    jaxfr.save(tmp_path / "fit", fit)
    copy = jaxfr.load(tmp_path / "fit")
    assert_same(copy, fit)
    assert str(copy) == str(fit) and jaxfr.propagate(lambda x: x["slope"], copy)[1] == fit.stderr["slope"]


def test_the_plot_crosses_the_threshold_at_the_ends_of_the_interval():
    fit = fitted("saturation")
    axes = jaxfr.plot.profile(fit, ax=Figure().subplots(1, 2))
    for ax, name, ends in zip(axes, fit.names, np.transpose(fit.interval), strict=True):
        assert ax.get_xlabel() == name
        np.testing.assert_allclose(np.interp(ends, *ax.lines[0].get_data()), fit.profile.threshold, rtol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((functools.partial(line_fit, confidence=c), "confidence must") for c in (0, 1, 95, "95%", np.nan)),
        (lambda: line_fit(loss="huber"), "confidence cannot be used with loss='huber'"),
        (lambda: jax.jit(lambda c: line_fit(confidence=c))(0.9), "confidence .* cannot be traced"),
        (lambda: jaxfr.likelihood_fit(3, 0, 1), "nll must be a function"),
        (lambda: jaxfr.likelihood_fit(lambda x: None, 0, 1), "nll must return an array"),
        (lambda: jaxfr.likelihood_fit(lambda x: 1j * x, 0, 1), "nll returned complex"),
        (lambda: jaxfr.propagate(line_fit(), jnp.sum), r"propagate\(fun, fit\)"),
        (lambda: jaxfr.propagate(jnp.sum, jaxfr.minimize(jnp.sin, 0, 1)), "no covariance"),
        (lambda: jaxfr.plot.profile(line_fit(confidence=None)), "confidence="),
    ],
)
def test_a_bad_call_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("twins", [False, True])
def test_hundreds_of_parameters_have_the_linear_covariance_unless_two_are_alike(twins):
    design = np.random.default_rng(0).normal(size=(400, 300)) * np.geomspace(1, 100, 300)
    expected = np.linalg.inv(design.T @ design)
    design[:, 1] = design[:, 0] if twins else design[:, 1]
    fit = jaxfr.least_squares(
        lambda x: design @ x - 1, -9, 9, x0=np.zeros(300), solver=jaxfr.Local(50), absolute_sigma=True
    )
    assert np.flatnonzero(np.isinf(fit.stderr)).tolist() == [0, 1] * twins
    assert twins or np.allclose(fit.cov, expected, rtol=1e-8, atol=1e-14)
