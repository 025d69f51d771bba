"""What else a fit may be told: that its noise is known, a prior, errors in x, and several data sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfr
from jaxfr._src.problem.causes import Cause
from tests.helpers import assert_same

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 4, 20)
Y = 1 + 2 * T + RANDOM.normal(0, 0.3, 20)
DESIGN = np.stack([T, np.ones(20)], 1)
LOCAL = {"x0": [1.0, 1.0], "solver": jaxfr.Local()}
KNOWN = {"sigma": 0.3, "absolute_sigma": True}


def line(t, slope, offset):
    return slope * t + offset


def line_fit(t=T, y=Y, model=line, **options):
    return jaxfr.curve_fit(model, t, y, -9, 9, **LOCAL, **options)


def near_two(x):
    return (x[0] - 2.1) / 0.02


def test_least_squares_can_be_told_that_its_noise_is_known(tmp_path):
    def fit(**options):
        return jaxfr.least_squares(lambda x: (line(T, *x) - Y) / 0.3, -9, 9, **LOCAL, **options)

    known, estimated = fit(absolute_sigma=True), fit()
    np.testing.assert_allclose(known.cov, 0.09 * np.linalg.inv(DESIGN.T @ DESIGN))
    jaxfr.save(tmp_path / "fit", known)
    for pvalue in known.pvalue, jaxfr.load(tmp_path / "fit").pvalue, jax.jit(lambda a: a.pvalue)(known):
        assert pvalue == pytest.approx(stats.chi2.sf(known.fun, 18))
    assert f"(p = {known.pvalue:.2g})" in str(known) and "p =" not in str(estimated)
    assert np.isnan([estimated.pvalue, fit(absolute_sigma=True, loss="huber").pvalue]).all()
    assert "pvalue" in str(jax.tree.map(lambda *each: np.stack(each), known, estimated))


def test_a_prior_is_one_more_point_in_each_of_the_three_fits():
    design, values = np.vstack([DESIGN / 0.3, [50, 0]]), np.append(Y / 0.3, 105)
    x, (least,), *_ = np.linalg.lstsq(design, values)
    cov, options = np.linalg.inv(design.T @ design), {"prior": near_two, "confidence": 0.9}
    fits = [
        line_fit(**KNOWN, **options),
        jaxfr.least_squares(
            lambda x: (line(T, *x) - Y) / 0.3, -9, 9, absolute_sigma=True, **LOCAL, **options
        ),
        jaxfr.likelihood_fit(lambda x: (line(T, *x) - Y) ** 2 / 0.18, -9, 9, **LOCAL, **options),
    ]
    half = stats.norm.ppf(0.95) * np.sqrt(np.diag(cov))
    for fit in fits:
        np.testing.assert_allclose(fit.cov, cov, rtol=1e-6)
        np.testing.assert_allclose(fit.interval, [x - half, x + half], rtol=1e-5)
        assert (fit.aic, fit.bic) == pytest.approx((least + 4, least + 2 * np.log(21)))
    assert fits[0].dof == 19 and fits[0].residuals.shape == (20,) and np.isnan(fits[2].pvalue)
    assert fits[1].pvalue == pytest.approx(stats.chi2.sf(least, 19))


@pytest.mark.parametrize(
    "options",
    [
        {**KNOWN, "loss": "cauchy"},
        {**KNOWN, "cov_type": "sandwich"},
        {**KNOWN, "cov_type": "hac", "loss": "huber"},
        {"loss": "poisson"},
    ],
)
def test_a_tight_prior_keeps_its_own_error_under_any_loss(options):
    fit = line_fit(prior=lambda x: (x[0] - 2.1) / 0.001, **options)
    assert fit.x[0] == pytest.approx(2.1, abs=2e-4) and fit.stderr[0] == pytest.approx(0.001, rel=0.01)


def test_a_prior_supplies_what_the_points_lack():
    fit = line_fit([1.0], [3.0], prior=lambda x: {"slope": np.exp(x[:1]) / np.e**2 * 10 - 10}, **KNOWN)
    np.testing.assert_allclose([fit.x, fit.stderr], [[2, 1], [0.1, np.hypot(0.1, 0.3)]], rtol=1e-5)


@pytest.mark.parametrize("model", [line, lambda t, a, b: np.polyval([a, b], t)], ids=["jax", "numpy"])
def test_a_line_with_errors_in_x_has_demings_slope(model):
    t = T + np.random.default_rng(1).normal(0, 0.4, 20)
    ((xx, xy), (_, yy)), ratio = np.cov(t, Y), (0.3 / 0.4) ** 2
    slope = (yy - ratio * xx + np.hypot(yy - ratio * xx, 2 * ratio**0.5 * xy)) / (2 * xy)
    fit = line_fit(t, model=model, x_sigma=0.4, **KNOWN)
    assert fit.x[0] == pytest.approx(slope, rel=1e-6) and fit.dof == 18

    def with_true_places(x):
        return np.concatenate([(line(x[2:], *x[:2]) - Y) / 0.3, (x[2:] - t) / 0.4])

    full = optimize.least_squares(with_true_places, [2, 1, *t], ftol=1e-14, xtol=1e-14)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(full.jac.T @ full.jac)[:2, :2], rtol=1e-4)
    assert fit.fun == pytest.approx(2 * full.cost)


def test_each_predictor_has_its_own_errors_and_gaps():
    other, errors = np.cos(3 * T), np.where(np.arange(20) == 3, np.nan, 0.1 + T / 20)
    options = {"nan_policy": "omit", **KNOWN}

    def plane(x, a, b):
        return a * x[0] ** 2 + b * x[1]

    for fit in (
        line_fit((T, other), model=plane, x_sigma=(errors, 0.2), **options),
        line_fit(np.stack([T, other]), model=plane, x_sigma=np.stack([errors, 0.2 + 0 * T]), **options),
    ):
        moves = np.linspace(-6, 6, 120_001)[
            :, None
        ]  # of the first predictor: the model is linear in the other
        gaps = plane((T + moves * errors, other), *np.asarray(fit.x)) - Y
        distances = np.sqrt((moves**2 + gaps**2 / (0.09 + (0.2 * float(fit.x[1])) ** 2)).min(0))
        np.testing.assert_allclose(abs(fit.residuals), np.nan_to_num(distances), atol=1e-6)
        assert fit.dof == 17


TIMES = {"long": T, "short": np.linspace(0, 1, 7)}
SETS = {"long": Y, "short": 2 * TIMES["short"] + RANDOM.normal(0, 0.1, 7)}


def two_lines(t, slope, offset):
    return {"long": slope * t["long"] + offset, "short": slope * t["short"]}


def test_data_sets_have_their_own_lengths_noise_and_gaps(tmp_path):
    covariance = 0.01 * 0.5 ** abs(np.subtract.outer(range(7), range(7)))
    times = TIMES | {"short": np.where(np.arange(7) == 6, np.nan, TIMES["short"])}
    data = SETS | {"long": np.ma.masked_array(Y, T == 0)}
    sigma = {"long": 0.3, "short": covariance}
    fit = line_fit(times, data, two_lines, sigma=sigma, absolute_sigma=True, nan_policy="omit")

    whiten = np.linalg.inv(np.linalg.cholesky(covariance[:6, :6]))
    design = np.vstack([DESIGN[1:] / 0.3, whiten @ np.outer(TIMES["short"][:6], [1, 0])])
    x = np.linalg.lstsq(design, np.append(Y[1:] / 0.3, whiten @ SETS["short"][:6]))[0]
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(design.T @ design))
    assert fit.dof == 23 and fit.residuals["long"][0] == fit.residuals["short"][6] == 0
    jaxfr.save(tmp_path / "fit", fit)
    assert_same(jaxfr.load(tmp_path / "fit"), fit)


def test_sets_in_a_tuple_are_fitted_as_if_they_were_joined():
    counts = RANDOM.poisson(3 + 2 * T)
    whole = line_fit(y=counts, loss="poisson")
    parts = line_fit(
        (T[:5], T[5:]), (counts[:5], counts[5:]), lambda t, *x: [line(a, *x) for a in t], loss="poisson"
    )
    np.testing.assert_allclose([parts.x, parts.stderr], [whole.x, whole.stderr])
    assert parts.pvalue == pytest.approx(stats.chi2.sf(whole.fun, 18)) and len(parts.residuals[1]) == 15


def test_rows_of_one_length_are_one_array_unless_each_has_a_sigma():
    def fit(**options):
        return line_fit(y=(Y, Y + 1), model=lambda t, a, b: (a * t + b, a * t + b + 1), **options)

    assert fit().residuals.shape == (2, 20)
    first, second = fit(sigma=(1, 2)).residuals
    np.testing.assert_allclose(first, 2 * second)


def test_a_batch_takes_all_of_it_at_once():
    def fit(short, x_sigma, centre):
        return line_fit(
            *(TIMES, SETS | {"short": short}, two_lines),
            **{"sigma": {"long": 0.3, "short": 0.1}, "absolute_sigma": True, "nan_policy": "omit"},
            x_sigma={"long": x_sigma, "short": None},
            prior=lambda x: (x[0] - centre) / 0.1,
            cov_type="hac",
        )

    shorts = np.stack([SETS["short"], np.where(np.arange(7) < 2, np.nan, SETS["short"]), SETS["short"]])
    members = shorts, np.array([0.1, 0.2, -1]), np.array([2.0, 1.9, 2.0])
    batch, alone = jax.jit(jax.vmap(fit))(*members), fit(*(each[1] for each in members))
    np.testing.assert_allclose([batch[1].x, batch[1].stderr], [alone.x, alone.stderr], rtol=1e-6)
    assert batch.dof[:2].tolist() == [26, 24] and batch.cause[2] == Cause.BAD_X_SIGMA
    assert batch.pvalue[1] == pytest.approx(alone.pvalue) and np.isnan(batch.pvalue[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": near_two, "sigma": 0.3}, "prior needs noise of known size"),
        ({"prior": (2, 0.1), **KNOWN}, "prior must be a function"),
        ({"prior": lambda x: None, **KNOWN}, "prior must return an array"),
        ({"cov_type": "HC0"}, "cov_type must be"),
        ({"x_sigma": 0.1, "sigma": np.eye(20)}, "x_sigma .* covariance matrix"),
        ({"x_sigma": 0.1, "loss": "poisson"}, "no sigma or x_sigma"),
        ({"x_sigma": -0.1, **KNOWN}, "x_sigma.* is negative"),
        ({"x_sigma": np.ones(3), **KNOWN}, "broadcast to xdata"),
        ({"x_sigma": 0.1, "model": lambda t, a, b: a * (t - t.mean()) + b, **KNOWN}, "xdata alone"),
        ({"y": SETS, "t": TIMES, "model": two_lines, "sigma": {"long": 1}}, r"sigma has .*ydata has .*short"),
        ({"y": SETS, "t": TIMES, "model": lambda t, a, b: a * t["long"]}, "output has no entries"),
        ({"y": SETS | {"short": [1, np.nan]}}, r"ydata\['short'\]\[1\] is NaN"),
        ({"y": SETS | {"short": Y}, "t": TIMES, "model": two_lines}, r"ydata\['short'\] has shape \(20,\)"),
        ({"y": SETS | {"short": []}}, r"ydata\['short'\] is empty"),
        ({"y": Y + 0j, "sigma": 0.1 + 0.2j}, "sigma is complex"),
        ({"p0": [1, 1]}, r"curve_fit\(\) got .* 'p0'. A guess is x0"),
        ({"maxfev": 9}, "'maxfev'. The budget is max_evals"),
        ({"colour": 9}, r"curve_fit\(\) got an unexpected keyword argument 'colour'.$"),
    ],
)
def test_a_bad_call_names_its_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        line_fit(**options)


def test_scipys_calls_are_told_their_counterparts():
    with pytest.raises(TypeError, match="A guess is x0"):
        jaxfr.curve_fit(line, T, Y, p0=[1, 1])
    with pytest.raises(TypeError, match=r"least_squares\(\) .* as lower and upper"):
        jaxfr.least_squares(jnp.sin, [1.0], bounds=(0, 2))
    with pytest.raises(TypeError, match=r"likelihood_fit\(\) needs the bounds"):
        jaxfr.likelihood_fit(jnp.sin, x0=1.0)
