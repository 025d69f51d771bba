"""Outside data is read right, or refused with its cause. Most tests look at the objective, with no search."""

import datetime
import decimal
import warnings

import dask.array as da
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import jaxpr_as_fun
from matplotlib.figure import Figure
from scipy import optimize

import jaxfr
from jaxfr._src.calling.tracing import trace
from jaxfr._src.fitting import calls
from jaxfr._src.fitting.losses import poisson_deviance
from jaxfr._src.fitting.observations import observe
from jaxfr._src.problem.box import make_box
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.data import as_array
from tests.helpers import MULTISTART, QUICK

with warnings.catch_warnings():  # its wheel may be built against an older NumPy
    warnings.simplefilter("ignore")
    import netCDF4

T = np.arange(12) * 10
Y = np.array([120, 93, 75, 55, 46, 33, 28, 20, 17, 12, 10, 7])
GAP = np.arange(12) == 3
AT = np.array([100.0, 30.0])


def decay(t, height, tau):
    return height * jnp.exp(-t / tau)


CLEAN = np.asarray(AT[0] * np.exp(-T / AT[1]) - Y)


@pytest.fixture
def residuals(monkeypatch):
    """A fit's residuals at AT, its number of points and its cause, as the search would be given them."""

    def evaluate(checks, epilogue, fun, lower, upper, given, *_):
        layout, _ = make_box(lower, upper, None)
        closed, numbers, parts, *_ = trace(fun, layout, given.args, True, False)
        _, *leaves = jax.jit(jaxpr_as_fun(closed))(AT.astype(layout.dtype), *numbers)
        squares = jax.tree.unflatten(jax.tree.structure(parts), leaves).squares
        return jaxfr.Result(*[None] * 13, residuals=squares.residuals, dof=squares.points, cause=checks.cause)

    def at(model, x, y=Y, call=jaxfr.curve_fit, **options):
        data = (x, y) if call is jaxfr.curve_fit else ()
        found = call(model, *data, [0, 1], [200, 100], **options)
        return found.residuals, found.dof, found.cause

    monkeypatch.setattr(calls, "minimize_with", evaluate)
    return at


def assert_leaves_out(found, expected, gaps):
    np.testing.assert_allclose(found[0], np.where(gaps, 0, expected), rtol=1e-12)
    assert found[1] == np.sum(~np.broadcast_to(gaps, expected.shape)) and found[2] == Cause.NONE


def with_nan(values, gaps=GAP):
    return np.where(gaps, np.nan, values)


def masked(values, gaps):
    return np.ma.masked_array(np.where(gaps, 99, values).astype(values.dtype), gaps, fill_value=99)


def plain(values, gaps):
    return with_nan(values, gaps) if gaps.any() else values


def in_netcdf(values, gaps, packed=False):
    file = netCDF4.Dataset(f"{np.random.default_rng().integers(2**62)}.nc", "w", diskless=True)
    names = [file.createDimension(f"axis{i}", size).name for i, size in enumerate(values.shape)]
    dtype = "i2" if packed else "f4" if values.dtype == "f2" else values.dtype.newbyteorder("=")
    variable = file.createVariable("values", dtype, names, fill_value=-999 if packed else 127)
    if packed:
        variable.scale_factor, variable.add_offset = 0.25, 0.5
    variable[:] = masked(values, gaps).astype(float)
    return variable


def in_hdf5(values, gaps):
    file = h5py.File(f"{np.random.default_rng().integers(2**62)}.h5", "w", "core", backing_store=False)
    return file.create_dataset("values", data=plain(values, gaps))


def nullable(values, gaps):
    values = values.astype("f4" if values.dtype == "f2" else values.dtype.newbyteorder("="))
    return pd.Series(pd.array(values), index=range(len(values), 0, -1)).mask(gaps)


CONTAINERS = {
    "list": lambda *given: masked(*given).tolist(),
    "list of masked": lambda *given: list(masked(*given)),
    "objects": lambda *given: np.array(masked(*given).tolist(), object),
    "numpy": plain,
    "masked": masked,
    "pandas": lambda *given: pd.Series(plain(*given)),
    "nullable": nullable,
    "xarray": lambda *given: xr.DataArray(plain(*given)),
    "dask": lambda *given: da.from_array(masked(*given), chunks=5),
    "dask in xarray": lambda *given: xr.DataArray(da.from_array(masked(*given), chunks=5)),
    "hdf5": in_hdf5,
    "netcdf": in_netcdf,
    "packed netcdf": lambda *given: in_netcdf(*given, packed=True),
}
DTYPES = st.sampled_from(["i1", "u1", "i2", "u2", ">i2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", ">f8"])
GAPS = st.sets(st.integers(0, 11), max_size=3).map(lambda places: np.isin(range(12), list(places)))


@pytest.mark.parametrize("container", CONTAINERS)
def test_the_same_numbers_give_the_same_objective(container, residuals):
    @settings(max_examples=12)
    @given(st.tuples(DTYPES, DTYPES, DTYPES), st.tuples(GAPS, GAPS, GAPS))
    def check(dtypes, gaps):
        sigma = 1 + np.arange(12)
        x, y, s = (
            CONTAINERS[container](values.astype(dtype), gap)
            for values, dtype, gap in zip((T, Y, sigma), dtypes, gaps, strict=True)
        )
        found = residuals(decay, x, y, sigma=s, nan_policy="omit")
        assert_leaves_out(found, CLEAN / sigma, np.any(gaps, axis=0))

    check()


@pytest.mark.parametrize("container", [name for name in CONTAINERS if "list" not in name])
def test_map_and_minimize_see_the_same_numbers(container):
    @settings(max_examples=8)
    @given(DTYPES, GAPS)
    def check(dtype, gaps):
        array, expected = CONTAINERS[container](Y.astype(dtype), gaps), with_nan(Y, gaps)
        np.testing.assert_array_equal(as_array(array), expected)
        try:
            np.testing.assert_array_equal(jaxfr.map(lambda y: y, array, block_size=5), expected)
        except TypeError as error:
            assert "masked entries" in str(error) and gaps.any() and np.dtype(dtype).kind in "iu"

    check()


def test_whole_fits_are_those_of_the_remaining_points():
    x, cov = optimize.curve_fit(
        lambda t, a, b: a * np.exp(-t / b), T[~GAP], Y[~GAP], AT, xtol=1e-14, ftol=1e-14
    )
    for container in ("dask", "nullable", "netcdf"):
        t, y = CONTAINERS[container](T.astype("u2"), GAP & False), CONTAINERS[container](Y.astype("i2"), GAP)
        fit = jaxfr.curve_fit(decay, t, y, [0, 1], [200, 100], nan_policy="omit", solver=MULTISTART)
        np.testing.assert_allclose(fit.x, x, rtol=1e-6)
        np.testing.assert_allclose(fit.cov, cov, rtol=1e-4)


def test_map_takes_the_dtype_of_what_is_read():
    values = np.arange(12.0).reshape(6, 2) / 4
    variable = in_netcdf(values, values == 1, packed=True)
    for array in (variable, da.from_array(variable, chunks=2, asarray=False)):
        np.testing.assert_array_equal(jaxfr.map(lambda row: row, array), with_nan(values, values == 1))


@pytest.mark.parametrize("first", [0, 2**40])
def test_integers_do_not_overflow_in_float32(residuals, first):
    t = first + np.arange(0, 120_000, 10_000) * (1 + first // 2**20)
    with jax.enable_x64(False):
        found = residuals(lambda t, a, b: a + b * t**2, t)
        np.testing.assert_allclose(found[0], 100 + 30 * t.astype(float) ** 2 - Y, rtol=1e-6, atol=1e-4)
        if first:
            with pytest.raises(ValueError, match="integers beyond int32"):
                jaxfr.map(lambda t: t, t)


def test_integers_are_floats_when_traced_and_in_a_fits_args(residuals):
    t = T.astype(np.uint16)
    for found in (
        jax.jit(lambda t: residuals(decay, t))(t),
        residuals(lambda _, a, b, t: decay(t, a, b), None, args=(t,)),
        residuals(lambda x, t: decay(t, *x) - Y, None, call=jaxfr.least_squares, args=(t,)),
    ):
        np.testing.assert_allclose(found[0], CLEAN, rtol=1e-12)


TABLE = pd.DataFrame({"t": T.astype(np.uint16), "i": np.arange(12, dtype=np.uint8), "on": T >= 0})


@pytest.mark.parametrize(
    ("model", "xdata"),
    [
        (lambda i, a, b: decay(jnp.asarray(T), a, b)[i], TABLE.i),
        (lambda i, a, b: a * jnp.exp(-i * 10 / b) + jnp.zeros(12)[i], TABLE.i),
        (lambda x, a, b: decay(x[0], a, b) + jnp.zeros(12)[x[1]] + ~x[2], (TABLE.t, TABLE.i, TABLE.on)),
        (lambda x, a, b: decay(x[:, 0], a, b), [[t, 0] for t in T.tolist()]),
        (lambda x, a, b: decay(x["t"], a, b) + jnp.zeros(12)[x["i"]], TABLE.assign(name="a")),
        (lambda x, a, b: decay(x["t"], a, b), TABLE.to_records()),
        (lambda x, a, b: decay(x.t.to_numpy(), a, b), TABLE),
        (lambda x, a, b: decay(x[:, 0], a, b) * x[:, 2], TABLE),
        (lambda x, a, b: decay(x[:, 0], a, b) * x[:, 2], TABLE.convert_dtypes()),
        (lambda t, a, b: decay(t.dt.days.to_numpy(), a, b), pd.to_timedelta(TABLE.t, "D")),
        (decay, [decimal.Decimal(t) for t in T.tolist()]),
    ],
)
def test_a_model_gets_its_xdata_in_a_form_that_it_takes(residuals, model, xdata):
    assert_leaves_out(residuals(model, xdata), CLEAN, False)


@pytest.mark.parametrize(
    ("model", "xdata"),
    [
        (lambda x, a, b: decay(x[:, 0], a, b), with_nan(T)[:, None]),
        (lambda x, a, b: decay(x[0], a, b) * x[1], np.stack([T, with_nan(1)])),
        (lambda x, a, b: decay(x[:, 0], a, b), pd.DataFrame({"t": with_nan(T)})),
        (
            lambda x, a, b: decay(x[:, 0], a, b) * x[:, 2],
            TABLE.convert_dtypes().assign(on=pd.Series(T >= 0, dtype="boolean").mask(GAP)),
        ),
        (lambda x, a, b: decay(x["t"], a, b), TABLE.convert_dtypes().mask(np.tile(GAP[:, None], 3))),
        (lambda x, a, b: decay(x.t.to_numpy(), a, b), TABLE.assign(t=with_nan(T), name="a")),
        (lambda i, a, b: decay(jnp.asarray(T), a, b)[i], masked(np.arange(12), GAP)),
    ],
)
def test_a_gap_in_a_predictor_takes_out_its_row(residuals, model, xdata):
    assert_leaves_out(residuals(model, xdata, nan_policy="omit"), CLEAN, GAP)
    if not np.ma.isMaskedArray(xdata):
        with pytest.raises(ValueError, match=r"xdata\[.*3.*\] is NaN.*nan_policy"):
            residuals(model, xdata)


def test_a_gap_takes_out_a_row_of_several_columns_traced_or_not(residuals):
    def fit(t):
        return residuals(
            lambda t, a, b: jnp.stack([decay(t, a, b)] * 2, 1), t, np.c_[Y, Y], nan_policy="omit"
        )

    for found in (fit(with_nan(T)), jax.jit(fit)(with_nan(T))):
        assert_leaves_out(found, np.c_[CLEAN, CLEAN], GAP[:, None])


@pytest.mark.parametrize(
    ("model", "x", "y", "words"),
    [
        (lambda t, a, b: a * t[:, None] + b * np.ones(12), T, np.ones((12, 12)), "does not say"),
        (lambda x, a, b: a * x.sum(0) + b, np.outer(T, T), Y, "does not say"),
        (lambda x, a, b: a * x[:, ::-1] + b, np.c_[T, Y], np.c_[Y, T], "other points depend"),
        (lambda t, a, b: a * (t - t.mean()) + b, T, Y, "other points depend"),
    ],
)
def test_no_axis_is_guessed_and_no_value_invented(residuals, model, x, y, words):
    def fit(x):
        return residuals(model, x, y, nan_policy="omit")[2]

    gappy = with_nan(x, np.arange(x.size).reshape(x.shape) == 3)
    with pytest.raises(ValueError, match=words):
        fit(gappy)
    assert jax.vmap(fit)(np.stack([x, gappy])).tolist() == [Cause.NONE, Cause.AMBIGUOUS_GAP]


def test_a_gap_in_a_covariance_matrix(residuals):
    def fit(sigma):
        return residuals(decay, T, sigma=sigma, nan_policy="omit")

    covariance, expected = 0.5 ** np.abs(np.subtract.outer(T, T) / 10), np.zeros(12)
    expected[~GAP] = np.linalg.solve(np.linalg.cholesky(covariance[~GAP][:, ~GAP]), CLEAN[~GAP])
    for gaps in (np.diag(GAP), GAP | GAP[:, None]):
        assert_leaves_out(fit(with_nan(covariance, gaps)), expected, GAP)
    assert_leaves_out(residuals(decay, T, sigma=masked(covariance, np.diag(GAP))), expected, GAP)
    covariance[2, 5] = covariance[5, 2] = np.nan
    with pytest.raises(ValueError, match=r"sigma\[2, 5\] is NaN"):
        fit(covariance)
    assert jax.jit(fit)(covariance)[2] == Cause.BAD_COVARIANCE


def test_reading_concrete_data_compiles_nothing(compilations):
    data, _ = observe(TABLE.t.mask(GAP), masked(Y, GAP[::-1]), np.eye(12), "omit", Checks())
    assert data.count == 10 and not compilations


DAYS = pd.date_range("2020-01-01", periods=12)


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.to_numpy(),
        DAYS.to_series(),
        DAYS.tz_localize("UTC").to_series(),
        DAYS.to_frame(),
        DAYS.to_period(),
        DAYS - DAYS[0],
        (DAYS - DAYS[0]).to_numpy(),
        xr.DataArray(DAYS),
        xr.DataArray(DAYS - DAYS[0]),
        [datetime.date(2020, 1, day) for day in range(1, 13)],
        list((DAYS - DAYS[0]).to_numpy()),
    ],
)
def test_dates_are_refused_with_the_cure(dates):
    for model in (decay, lambda t, a, b: a * t + b, lambda t, a, b: t * a + b):
        with pytest.raises(TypeError, match=r"xdata holds dates.*timedelta64"):
            jaxfr.curve_fit(model, dates, Y, 1, 9)


def test_an_unknown_number_of_parameters_is_refused():
    for model in (lambda t, *p: jnp.polyval(jnp.array(p), t), lambda t, a, *p: a * t, lambda *all: all[0]):
        with pytest.raises(ValueError, match="number of parameters is unknown"):
            jaxfr.curve_fit(model, T, Y, 0, 1)


@pytest.mark.parametrize("y", [1.0, [1.0]])
def test_one_number_against_a_curve_is_an_error_of_shape(y):
    with pytest.raises(ValueError, match=r"returned shape \(12,\), but ydata has shape"):
        jaxfr.curve_fit(decay, T, y, 1, 9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_deviance_and_its_derivatives_are_accurate(dtype):
    info = np.finfo(dtype)
    ratios = [*(1 + np.outer([-1, 1], np.geomspace(4 * info.eps, 0.9, 40)).ravel()), 1]
    pairs = [(y * r, y) for y in (0.01, 1, 7, 3e6) for r in ratios]
    pairs += [
        (mu, y) for y in (0, 1, 1000) for mu in np.geomspace(4 * info.tiny, info.max**0.5, 60, dtype=float)
    ]
    mu, y = np.array(pairs, dtype).T

    def exact(mu, y):
        with decimal.localcontext(prec=80):
            mu, y = decimal.Decimal(float(mu)), decimal.Decimal(float(y))
            return 2 * (mu - y + (y and y * (y / mu).ln())), 2 * (mu - y) / mu, 2 * y / mu**2

    def value(mu, y):
        return poisson_deviance(mu, y, True)[0]

    expected = np.array(list(map(exact, mu, y)), float).T
    orders = [(0, value), (1, jax.grad(value)), (1, jax.jacfwd(value)), (2, jax.hessian(value))]
    for order, function in [*orders, (2, jax.grad(jax.grad(value)))]:
        found, true = np.asarray(jax.jit(jax.vmap(function))(mu, y)), expected[order]
        held = (np.abs(true) < info.max / 16) & ((np.abs(true) > info.tiny / info.eps) | (true == 0))
        assert found.dtype == dtype
        np.testing.assert_allclose(found[held], true[held], rtol=100 * info.eps)


@pytest.mark.parametrize("x64", [False, True])
def test_a_stray_count_leaves_a_peak_its_width(x64):
    def peak(t, height, width):
        return height * jnp.exp(-0.5 * (t / width) ** 2)

    t = np.linspace(-12, 12, 97)
    counts = np.round(1000 * np.exp(-(t**2) / 2)) + (t == 11)
    with jax.enable_x64(x64):
        fit = jaxfr.curve_fit(peak, t, counts, [1, 0.1], [5000, 5], loss="poisson", solver=MULTISTART)
    assert fit.success and np.isfinite(fit.stderr).all()
    assert fit.x[1] == pytest.approx(np.sqrt(counts @ t**2 / counts.sum()), rel=1e-3)


def test_the_message_names_a_parameter_on_its_bound():
    t = np.linspace(0, 0.1, 12)

    def fit(y):
        return jaxfr.curve_fit(lambda t, h, q: h * t * (1 + q * t), t, y, 0, 5, solver=MULTISTART)

    batch = jaxfr.map(fit, np.stack([t * (1 - t), t * (1 + t)]))
    stopped, free = (jax.tree.map(lambda leaf: leaf[i], batch) for i in range(2))  # noqa: B023
    assert all(words in stopped.message for words in ("stopped q.", "those of the curvature", "confidence"))
    assert "stopped q in 1 of the fits" in batch.message and "bound" not in free.message


def test_keep_feasible_is_warned_of():
    for kind, first in (optimize.NonlinearConstraint, jnp.sum), (optimize.LinearConstraint, [1.0]):
        with (
            pytest.warns(UserWarning, match="keep_feasible") as seen,
            pytest.raises(ValueError, match="max_evals"),
        ):
            jaxfr.minimize(jnp.sum, [0], 1, constraints=kind(first, 0, 1, keep_feasible=True), max_evals=0)
        assert seen[0].filename == __file__


def test_one_linear_constraint_serves_in_both_precisions():
    options = {"constraints": optimize.LinearConstraint(np.ones((1, 2)), 1), "solver": QUICK}
    with jax.enable_x64(False):
        kept = jax.jit(lambda: jaxfr.minimize(lambda x: x @ x, [-2, -2], 2, **options).x)
        assert kept().sum() == pytest.approx(1, abs=1e-2)
    found = optimize.minimize(
        lambda x: x @ x,
        [1, 1],
        method=jaxfr.scipy.method,
        bounds=[(-2, 2)] * 2,
        constraints=options.pop("constraints"),
        options=options,
    )
    np.testing.assert_allclose(found.x, 0.5, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "parts"),
    [
        (lambda t, a, b: a * jnp.exp(1j * t / b), lambda z: [z.real, z.imag]),
        (lambda t, a, b: jnp.stack([a * t, b + t, a - t], 1), np.transpose),
        (lambda t, a, b: jnp.stack([a * t, b + 1j * t]), lambda z: [*z.real, *z.imag]),
    ],
)
def test_the_plot_draws_each_column_and_each_part(model, parts):
    y, ax = np.asarray(model(T, *AT)) + 1, Figure().subplots()
    fit = jaxfr.Result(AT, *[None] * 12, cov=np.eye(2), residuals=model(T, *AT) - y)
    jaxfr.plot.fit(model, T, y, fit, sigma=1.0, ax=ax)
    curves = [line.get_data() for line in ax.lines if line.get_marker() == "None"]
    np.testing.assert_allclose([curve for _, curve in curves], parts(np.asarray(model(curves[0][0], *AT))))
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines if line.get_marker() == "."], parts(y))
    assert len(ax.child_axes[0].lines) == 1 + len(curves)
