"""Curve fits and their uncertainties. Fits of one model and size share a compilation."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jaxfr
from tests.helpers import MULTISTART, QUICK, assert_same

T = np.linspace(0, 4, 30)
TRUE, LOWER, UPPER = np.array([3.0, 0.9, 0.5]), [0, 0.01, -5], [20, 10, 5]
SIGMA = np.linspace(0.03, 0.1, 30)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(range(30), range(30)))


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


Y = TRUE[0] * np.exp(-TRUE[1] * T) + TRUE[2] + np.random.default_rng(0).normal(0, SIGMA)


def fit(y=Y, lower=LOWER, upper=UPPER, t=T, model=decay, **options):
    return jaxfr.curve_fit(model, t, y, lower, upper, **{"solver": MULTISTART, **options})


def by_scipy(y=Y, t=T, model=decay, start=TRUE, **options):
    def slopes(t, *x):
        return np.asarray(jax.jacfwd(lambda x: model(t, *x))(np.array(x)))

    return optimize.curve_fit(
        model, t, y, start, jac=slopes, method="trf", ftol=1e-15, xtol=1e-15, gtol=None, **options
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": SIGMA, "absolute_sigma": True}, {"sigma": CORRELATED}]
    + [{"loss": loss, "f_scale": 0.05} for loss in ("soft_l1", "huber", "cauchy")],
    ids=["plain", "sigma", "covariance", "soft_l1", "huber", "cauchy"],
)
def test_values_and_covariance_are_scipys(options):
    result, (x, cov) = fit(**options), by_scipy(**options)
    assert result.success and result.dof == 27
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-4)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(cov)), rtol=1e-4)
    if "loss" not in options:
        assert np.sum(result.residuals**2) == pytest.approx(float(result.fun))


def test_the_default_solver_reaches_nists_certified_values_with_no_guess():
    """MGH10, from NIST's Statistical Reference Datasets: Meyer's (1970) thermistor."""
    y = [
        34780,
        28610,
        23650,
        19630,
        16370,
        13720,
        11540,
        9744,
        8261,
        7030,
        6005,
        5147,
        4427,
        3820,
        3307,
        2872,
    ]
    t = np.arange(50, 126, 5)
    result = jaxfr.curve_fit(
        lambda t, a, b, c: a * jnp.exp(b / (t + c)), t, y, [1e-4, 100, 10], [20, 4e6, 3e5]
    )
    assert result.fun == pytest.approx(8.7945855171e1, rel=1e-8)
    np.testing.assert_allclose(result.x, [5.6096364710e-3, 6.1813463463e3, 3.4522363462e2], rtol=1e-6)
    np.testing.assert_allclose(result.stderr, [1.5687892471e-4, 2.3309021107e1, 7.8486103508e-1], rtol=1e-5)


def test_a_held_parameter_counts_as_known_and_one_on_a_bound_does_not():
    x, cov = by_scipy(model=lambda t, height, rate: decay(t, height, rate, 0.3), start=TRUE[:2])
    held, stopped = (fit(lower=[0, 0.01, lowest], upper=[20, 10, 0.3]) for lowest in (0.3, -5))
    np.testing.assert_allclose([held.x, stopped.x], [[*x, 0.3]] * 2, rtol=1e-7)
    np.testing.assert_allclose(held.stderr, [*np.sqrt(np.diag(cov)), 0], rtol=1e-5)
    assert str(held).splitlines()[-2].split(maxsplit=3) == ["floor", "0.3", "0", "held"]
    assert "with 28 degrees of freedom" in str(held) and "with 27 degrees of freedom" in str(stopped)
    assert ["floor", "0.300", "0.058", "on", "a", "bound"] in map(str.split, str(stopped).splitlines())


def test_parameters_that_cannot_be_told_apart():
    lower = {"a": 0.1, "b": -5, "c": -5}
    result = fit(model=lambda t, a, b, c: a * b * t + c, lower=lower, upper=5)
    line, cov = np.polyfit(T, Y, 1, cov=True)
    assert result.x["a"] * result.x["b"] == pytest.approx(line[0]) and result.x["c"] == pytest.approx(line[1])
    assert np.isinf([result.stderr["a"], result.stderr["b"]]).all()
    assert result.stderr["c"] == pytest.approx(np.sqrt(cov[1, 1]))
    assert "does not determine a, b:" in result.message and "not determined" in str(result)


def test_a_line_through_timestamps():
    t = 1.75e9 + np.arange(30.0)
    result = fit(t=t, model=lambda t, a, b: a + b * t, lower=[-1e10, -5], upper=[1e10, 5])
    line, cov = np.polyfit(t - t[0], Y, 1, cov=True)
    assert result.stderr[1] == pytest.approx(np.sqrt(cov[0, 0]), rel=1e-4)
    assert abs(result.x[1] - line[0]) < 0.01 * result.stderr[1]


def test_each_member_of_a_batch_has_its_own_gaps():
    data = np.tile(Y, (3, 1))
    data[0, ::3], data[1, 5:9], data[2, 2:] = np.nan, np.nan, np.nan
    batch = jax.vmap(lambda y: fit(y, sigma=CORRELATED, nan_policy="omit"))(data)
    assert batch.dof[:2].tolist() == [17, 23] and batch.status[2] == jaxfr.Status.BAD_INPUT
    for i, keep in enumerate(np.isfinite(data[:2])):
        x, cov = by_scipy(Y[keep], T[keep], sigma=CORRELATED[keep][:, keep])
        np.testing.assert_allclose(batch.x[i], x, rtol=1e-6)
        np.testing.assert_allclose(batch.cov[i], cov, rtol=1e-4)


def test_masked_arrays_pandas_columns_and_gaps_in_xdata():
    gaps, table = np.arange(30) % 4 == 0, pd.DataFrame({"t": T, "y": Y}, index=range(100, 130))
    x, _ = by_scipy(Y[~gaps], T[~gaps])
    for result in (
        fit(np.ma.masked_array(np.where(gaps, 99, Y), gaps)),
        fit(table.y.mask(gaps), t=table.t, nan_policy="omit"),
        fit(table.y, t=table.t.mask(gaps), nan_policy="omit"),
    ):
        np.testing.assert_allclose(result.x, x, rtol=1e-6)
        assert result.dof == 19


def test_complex_data_on_a_tuple_of_grids():
    def wave(grids, across, down):
        return jnp.exp(1j * (across * grids[0] + down * grids[1]))

    grids = tuple(np.indices((4, 5)))
    result = fit(wave(grids, 0.7, -1.2), -3, 3, grids, wave)
    np.testing.assert_allclose(result.x, [0.7, -1.2], atol=1e-10)
    assert result.dof == 38 and result.residuals.shape == (4, 5) and result.names == ("across", "down")


@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_one_sigma_holds_the_truth_two_times_in_three_in_float32(loss):
    random, true = np.random.default_rng(1), np.float32([60, 0.9, 3])
    clean = np.tile(decay(T, *true), (1000, 1))
    data = random.poisson(clean) if loss == "poisson" else random.normal(clean, 2)
    with jax.enable_x64(False):
        found = jax.vmap(lambda y: fit(y, [1, 0.01, 0.01], [200, 10, 50], loss=loss))(data)
    assert found.stderr.dtype == np.float32 and found.success.all()
    np.testing.assert_allclose(np.mean(np.abs(found.x - true) < found.stderr, axis=0), 0.68, atol=0.045)
    assert np.mean(found.fun / found.dof) == pytest.approx(1 if loss == "poisson" else 4, rel=0.06)


def test_derivatives_by_the_data_the_weights_and_a_closed_over_value():
    def solve(y, sigma, delay):
        result = fit(y, model=lambda t, *x: decay(t, *x) + delay * t, sigma=sigma)
        return jnp.concatenate([result.x, result.stderr])

    def reference(step):
        y, sigma, delay = (a + step * d for a, d in zip(at, along, strict=True))
        x, cov = by_scipy(y - delay * T, sigma=sigma)
        return np.concatenate([x, np.sqrt(np.diag(cov))])

    at, along = (Y, SIGMA, 0.02), (np.sin(T), 0.01 * np.cos(T), 0.3)

    @jax.jit
    def both_modes():
        _, push = jax.linearize(solve, *at)
        return push(*along), jax.linear_transpose(push, *at)(np.ones(6))

    forward, backward = both_modes()
    np.testing.assert_allclose(forward, (reference(1e-3) - reference(-1e-3)) / 2e-3, rtol=2e-3, atol=1e-6)
    assert sum(np.sum(b * d) for b, d in zip(backward, along, strict=True)) == pytest.approx(
        float(forward.sum())
    )


def test_an_odes_rates_with_the_default_adjoint():
    def solved(t, height, rate):
        term, saved = diffrax.ODETerm(lambda t, y, args: -rate * y), diffrax.SaveAt(ts=t)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.25, height, saveat=saved).ys

    result = fit(Y - 0.5, [0.1, 0.1], [9, 3], model=solved)
    x, cov = by_scipy(Y - 0.5, model=lambda t, *x: decay(t, *x, 0), start=TRUE[:2])
    np.testing.assert_allclose(result.x, x, rtol=1e-4)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-3)


def test_least_squares_takes_pytrees_aux_and_any_solver():
    def residual(x, data):
        return {"early": x - data[:10], "late": (x - data[10:],)}, 2 * x

    result = jaxfr.least_squares(residual, -5, 5, args=(Y,), has_aux=True, solver=QUICK)
    assert result.x == pytest.approx(Y.mean(), rel=1e-4) and result.aux == 2 * result.x
    assert result.stderr == pytest.approx(Y.std(ddof=1) / 30**0.5)
    np.testing.assert_allclose(result.residuals["late"][0], result.x - Y[10:])


def test_a_constrained_fit_has_its_errors_along_the_constraint():
    result = fit(constraints=[jaxfr.Constraint(lambda x: x[0] + x[2], 3.4, 3.4)])
    x, cov = by_scipy(model=lambda t, height, rate: decay(t, height, rate, 3.4 - height), start=TRUE[:2])
    np.testing.assert_allclose(result.x[:2], x, rtol=1e-6)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(cov))[[0, 1, 0]], rtol=1e-4)


def test_memory_grows_with_the_residuals_and_not_with_the_lanes():
    def memory(m):
        solve = jax.jit(lambda t, y: fit(y, t=t).stderr)
        return (
            solve.lower(*[jax.ShapeDtypeStruct((m,), float)] * 2)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(10**6) < 30 * 3 * 8 * 10**6  # thirty Jacobians; a round screens 500 points


def test_a_fit_is_saved_and_pickled_whole(tmp_path):
    result = fit()
    jaxfr.save(tmp_path / "fit.npz", result)
    for copy in (jaxfr.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(result))):
        assert_same(copy, result)
        assert str(copy) == str(result)


def test_the_plot_shows_the_curve_its_band_and_the_residuals():
    result, ax = fit(), Figure().subplots()
    assert jaxfr.plot.fit(decay, T, Y, result, ax=ax) is ax
    t, curve = ax.lines[-1].get_data()
    np.testing.assert_allclose(curve, decay(t, *result.x))
    band, at_zero = ax.collections[-1].get_paths()[0].vertices, np.array([1.0, 0, 1])
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * np.sqrt(at_zero @ result.cov @ at_zero))
    np.testing.assert_allclose(ax.child_axes[0].lines[-1].get_ydata(), Y - decay(T, *result.x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.where(T[7] == T, np.nan, Y)}, r"ydata\[7\] is NaN.*nan_policy"),
        ({"y": np.where(T[7] == T, np.inf, Y), "nan_policy": "omit"}, r"ydata\[7\] is infinite"),
        ({"y": Y[:, None]}, r"shape \(30,\), but ydata has shape \(30, 1\)"),
        ({"y": Y[:2], "t": T[:2]}, r"fewer points \(2\) than parameters \(3\)"),
        ({"y": ["a"] * 30}, "ydata must hold numbers"),
        ({"sigma": 0}, "sigma is zero or negative"),
        ({"sigma": -SIGMA}, r"sigma\[0\] is zero or negative"),
        ({"sigma": SIGMA[:5]}, "sigma has shape"),
        ({"sigma": np.ones((30, 30))}, "positive definite"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": "poisson", "y": -Y}, "takes counts"),
        ({"loss": "poisson", "sigma": 1}, "no sigma"),
        ({"f_scale": 0}, "f_scale"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
    ],
)
def test_bad_data_names_its_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
