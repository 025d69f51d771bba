"""Error bars that could mislead: they are right, or the message says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.special import xlogy
from scipy import signal, stats

import jaxfr

T = np.linspace(0, 4, 300)
DESIGN = np.stack([T, np.ones(300)], 1)
LOCAL = {"x0": [1.0, 1.0], "solver": jaxfr.Local()}
KNOWN = {"sigma": 1.0, "absolute_sigma": True}
WHITE = np.random.default_rng(0).normal(size=(200, 300))


def line(t, slope, offset):
    return slope * t + offset


def growth(t, slope, offset):
    return jnp.exp(slope * t + offset)


def fit_of(y, model=line, **options):
    return jaxfr.curve_fit(model, T, y, -20, 20, **LOCAL, **options)


def correlated(serial):
    return signal.lfilter([np.sqrt(1 - serial**2)], [1, -serial], WHITE)


def warns(fit):
    return "too small" in fit.message or "too large" in fit.message


def test_sandwiches_are_statsmodels():
    y, sigma = T + T**2 * WHITE[0], 1 + T
    known = sm.WLS(y, DESIGN, sigma**-2).fit(cov_type="HC0")
    fit = fit_of(y, sigma=sigma, cov_type="sandwich", confidence=0.95)
    np.testing.assert_allclose(fit.cov, known.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(fit.interval[1] - fit.x, stats.t.ppf(0.975, 298) * known.bse, rtol=1e-4)

    counts = np.random.default_rng(0).negative_binomial(2, 2 / (2 + growth(T, 0.5, 2)))
    known = sm.GLM(counts, DESIGN, sm.families.Poisson()).fit(cov_type="HC0")
    fit = fit_of(counts, growth, loss="poisson", cov_type="sandwich")
    np.testing.assert_allclose(fit.cov, known.cov_params(), rtol=1e-5)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_sandwich_allows_for_the_weights_of_a_likelihood(xp):
    weights, sample = np.random.default_rng(1).exponential(5, 300), WHITE[0]

    def nll(x):
        return weights * xp.square(sample - x[0] * T - x[1]) / 2

    plain, fit = (jaxfr.likelihood_fit(nll, -9, 9, cov_type=kind, **LOCAL) for kind in (None, "sandwich"))
    np.testing.assert_allclose(fit.stderr, sm.WLS(sample, DESIGN, weights).fit(cov_type="HC0").bse, rtol=1e-4)
    assert (fit.stderr > 2.5 * plain.stderr).all()
    with pytest.raises(ValueError, match="nll returned one number"):
        jaxfr.likelihood_fit(lambda x: nll(x).sum(), -9, 9, cov_type="sandwich", **LOCAL)


def test_a_robust_sandwich_takes_the_true_curvature():
    y = T + np.random.default_rng(0).standard_t(3, 300)
    fit = fit_of(y, loss="cauchy", f_scale=1.5, cov_type="sandwich")

    def terms(x):
        return jnp.log1p(((line(T, *x) - y) / 1.5) ** 2)

    half = np.linalg.solve(
        jax.jit(jax.hessian(lambda x: terms(x).sum()))(fit.x), jax.jit(jax.jacfwd(terms))(fit.x).T
    )
    np.testing.assert_allclose(fit.cov, half @ half.T, rtol=1e-6)
    assert not warns(fit_of(y, loss="cauchy", f_scale=1.5))


def test_a_robust_loss_far_below_the_noise_is_remarked_on_and_cured():
    def fit(y, **options):
        return jaxfr.curve_fit(lambda t, level: level, T, y, -3, 3, loss="cauchy", f_scale=0.05, **options)

    plain = [fit(y) for y in WHITE[:5]]
    assert sum("Raise f_scale" in each.message and "sandwich" in each.message for each in plain) >= 4
    cured = [fit(y, cov_type="sandwich") for y in WHITE[:20]]
    scatter = np.std([each.x for each in cured])
    assert 0.7 < np.median([each.stderr for each in cured]) / scatter < 1.5 and not any(map(warns, cured))


def test_hac_errors_cover_the_truth_in_correlated_noise():
    fits = jax.vmap(lambda y: fit_of(y, cov_type="hac"))(2 * T + correlated(0.8))
    assert np.mean(abs(np.array(fits.x)[:, 0] - 2) < 1.96 * np.array(fits.stderr)[:, 0]) >= 0.8 and not warns(
        fits
    )
    known = sm.OLS(2 * T + correlated(0.8)[0], DESIGN)
    by_lags = [known.fit(cov_type="HAC", cov_kwds={"maxlags": lags}).cov_params() for lags in range(10, 30)]
    assert any(np.allclose(fits[0].cov, cov, rtol=1e-6, atol=0) for cov in by_lags)


def test_hac_follows_the_longest_axis():
    y = correlated(0.8)[:2] + T
    by_rows = fit_of(y, lambda t, *x: jnp.stack([line(t, *x)] * 2), cov_type="hac")
    by_columns = fit_of(y.T, lambda t, *x: jnp.stack([line(t, *x)] * 2, 1), cov_type="hac")
    np.testing.assert_allclose(by_rows.cov, by_columns.cov)


def test_the_message_names_each_misfit_and_its_cure():
    y = T + correlated(0.9)[0]
    assert "residuals are correlated" in fit_of(y).message and "cov_type='hac'" in fit_of(y).message
    assert "cov_type='hac'" in fit_of(y, cov_type="sandwich").message

    counts = 20 * np.random.default_rng(0).poisson(growth(T, 0.5, 1))
    assert "deviance is too high" in (message := fit_of(counts, growth, loss="poisson").message)
    assert "cov_type='sandwich'" in message and not warns(
        fit_of(counts, growth, loss="poisson", cov_type="sandwich")
    )

    high, low, sound = (fit_of(T + size * WHITE[0], **KNOWN) for size in (2, 0.5, 1))
    assert "χ² is too high" in high.message and "χ² is too low" in low.message
    batch = jax.tree.map(lambda *each: np.stack(each), high, *[sound] * 99)
    assert "too high for the noise in 1 of the fits" in batch.message


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (T + WHITE, KNOWN),
        (T + WHITE * np.exp(-3 * T), {}),
        (T + WHITE / np.roll(WHITE, 1, 0), {"loss": "cauchy"}),
        (np.random.default_rng(0).poisson(np.exp(0.1 * T), (200, 300)), {"model": growth, "loss": "poisson"}),
        (np.random.default_rng(0).poisson(np.exp(-T), (200, 300)), {"model": growth, "loss": "poisson"}),
    ],
    ids=["known", "uneven", "outliers", "counts", "sparse counts"],
)
def test_false_alarms_are_under_one_in_a_hundred(data, options):
    fits = jax.device_get(jax.vmap(lambda y: fit_of(y, **options))(data))
    assert np.mean([warns(fit) for fit in fits]) < 0.01 and not warns(fits)


@pytest.mark.parametrize("options", [{}, KNOWN])
def test_data_with_no_noise_raises_no_alarm(options):
    assert not warns(fit_of(np.exp(0.3 * T + 0.7), growth, **options))


@pytest.mark.parametrize(("upper", "shift"), [(1e6, 0), (1e4, 0), (1e9, 0), (1e6, 1000)])
def test_an_end_far_from_the_best_fit_keeps_its_digits(upper, shift):
    s, v = np.array([0.1, 0.2, 0.3, 0.5, 0.7, 1]), np.array([0.032, 0.086, 0.134, 0.24, 0.315, 0.474])

    def rate(s, top, half):
        return (top - shift) * s / (half - shift + s)

    fit = jaxfr.curve_fit(rate, s, v, shift, upper, sigma=0.01, absolute_sigma=True, confidence=0.95)
    np.testing.assert_allclose(fit.interval[0] - shift, [6.729, 13.675], rtol=2e-3)


def test_refits_that_a_nan_gradient_stops_give_no_interval():
    shape, counts = np.array([0.0, 1, 2, 3, 4]), np.array([0.0, 4, 6, 13, 15])

    def fit(guard):
        def nll(x):
            mean = shape * (x[0] + x[1] * shape)
            return mean - xlogy(counts, mean + guard)

        return jaxfr.likelihood_fit(nll, [0.1, -0.02], 9, confidence=0.9)

    stuck, guarded = fit(0), fit(counts == 0)
    assert np.isnan(stuck.interval[1]).all() and "the gradient is NaN and refits cannot move" in stuck.message
    assert "max_evals" not in stuck.message and np.isfinite(guarded.interval).all()


def test_an_edge_has_no_slope_but_has_an_interval():
    def fit(**options):
        return jaxfr.curve_fit(
            lambda t, a, edge: a * (t > edge), T, 5 * (T > 1.5) + WHITE[0], 0, [9, 4], **options
        )

    plain, profiled = fit(), fit(confidence=0.95)
    for each in plain, profiled:
        assert "no slope along edge" in each.message and "confidence=" in each.message
        assert "determine" not in str(each)
    assert 1.45 < profiled.interval[0][1] < 1.5 < profiled.interval[1][1] < 1.55
    unused = jaxfr.curve_fit(lambda t, a, edge: a * t, T, T + WHITE[0], 0, [9, 4], confidence=0.95)
    assert "does not determine edge" in unused.message


@pytest.mark.parametrize("xp", [jnp, np])
def test_the_two_edges_of_a_box_have_no_slope(xp):
    def box(t, height, centre, width):
        return height * xp.less(abs(t - centre), width / 2)

    options = {"x0": [1, 2.001, 1], "solver": jaxfr.Local()}
    fit = jaxfr.curve_fit(box, T, 5 * (abs(T - 2) < 0.5) + WHITE[0], 0, [9, 4, 4], **options)
    assert "no slope along centre, width" in fit.message and "may be too narrow" in fit.message
    assert np.isfinite(fit.stderr[0]) and "rough" not in fit.message


def test_a_square_system_is_not_told_to_hold_a_parameter():
    fit = jaxfr.least_squares(jnp.sin, [-20] * 2, 20, solver=jaxfr.Memetic(keep=4))
    assert "no more residuals than parameters" in fit.message and "Hold one" not in fit.message
    assert fit.minima.found == 4 and "keep" in fit.message
    assert "keep" not in jaxfr.minimize(lambda x: x / 9 + jnp.sin(x), -50, 50).message


DATES = 2458000 + np.sort(np.random.default_rng(0).uniform(0, 30, 60))
PATIENT = jaxfr.Multistart(patience=10)  # so that it meets, and lists, minima that are as deep as the best


def cycle(t, height, period, start):
    return height * jnp.cos(2 * np.pi * (t - start) / period)


@pytest.mark.parametrize("dates", [DATES, 2458000 + np.arange(60)], ids=["uneven", "even"])
def test_the_same_curve_a_period_later_is_no_rival(dates):
    y, box = cycle(dates, 3, 7.3, 2458002) + WHITE[0, :60], ([0, 6, 2458000], [9, 9, 2458030])
    for fit in (
        jaxfr.curve_fit(cycle, dates, y, *box, solver=PATIENT),
        jaxfr.least_squares(lambda x: cycle(dates, *x) - y, *box, solver=PATIENT),
        jaxfr.likelihood_fit(lambda x: jnp.sum((cycle(dates, *x) - y) ** 2) / 2, *box, solver=PATIENT),
    ):
        assert fit.minima.fun[1] == pytest.approx(float(fit.fun)) and not fit.rivals.any()


def test_a_rival_is_shown_with_the_digits_that_tell_it_apart():
    def dip(t, centre):
        return jnp.exp(-((t - centre) ** 2) / 2)

    y = dip(DATES, 2458008.25) + dip(DATES, 2458021.75)
    fit = jaxfr.curve_fit(dip, DATES, y, 2458000, 2458030, **KNOWN)
    shown = float(fit.message.partition("centre = ")[2].partition(")")[0])
    assert shown == pytest.approx(float(fit.minima.x[fit.rivals.argmax(), 0]), abs=0.01)


def test_an_interval_crosses_the_seam_of_a_phase():
    y = np.sin(5 * T + 0.1) + WHITE[1]
    options = {"confidence": 0.95, "x0": [1, 0.5], "solver": jaxfr.Local()}

    def wave(t, height, phase):
        return height * jnp.sin(5 * t + phase)

    wrapped = jaxfr.curve_fit(wave, T, y, 0, [9, 2 * np.pi], periodic=[False, True], **options)
    free = jaxfr.curve_fit(wave, T, y, [0, -3], [9, 3], **options)
    assert free.interval[0][1] < 0 < free.interval[1][1] and "profile" not in wrapped.message
    np.testing.assert_allclose(
        np.subtract(wrapped.interval, wrapped.x), np.subtract(free.interval, free.x), rtol=1e-3
    )
