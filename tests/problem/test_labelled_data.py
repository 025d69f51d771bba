"""Units, masks and the names of axes in a fit's data are honoured, or warned of."""

import warnings

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pint
import pytest
import xarray as xr
from astropy.table import MaskedColumn, QTable
from iminuit.cost import LeastSquares
from matplotlib.figure import Figure

import jaxfr

T = np.linspace(0, 4, 12)
Y = 1 + 2 * T + np.random.default_rng(0).normal(0, 0.1, 12)
GAP = np.arange(12) == 3
LOCAL = {"x0": [1.0, 1.0], "solver": jaxfr.Local()}
Q = pint.UnitRegistry().Quantity


def line(t, slope, offset):
    return slope * t + offset


def fit_of(t=T, y=Y, model=line, **options):
    return jaxfr.curve_fit(model, t, y, -9, 9, absolute_sigma=True, **LOCAL, **options)


def assert_alike(fit, other):
    np.testing.assert_allclose([fit.x, fit.stderr], [other.x, other.stderr], rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "sigma"),
    [
        (Y * u.Jy, 100 * u.mJy),
        (Y * u.Jy, 0.1),
        (Y * u.Jy, 1e4 * np.eye(12) * u.mJy**2),
        (Y * u.ABmag, 100 * u.mmag),
        (Q(Y, "m"), Q(np.full(12, 10), "cm")),
        (Q(Y, "degC"), Q(0.1, "K")),
        (Q(Y, "degC"), Q(0.18, "degF")),
        (xr.DataArray(Q(Y, "m")), xr.DataArray(Q(np.full(12, 10), "cm"))),
    ],
)
def test_sigma_is_converted_to_the_unit_of_ydata(y, sigma):
    with warnings.catch_warnings(action="error"):
        fit = fit_of(y=y, sigma=sigma)
    assert_alike(fit, fit_of(sigma=0.1))
    bars = jaxfr.plot.fit(line, T, y, fit, sigma=sigma, ax=Figure().subplots()).collections[0]
    assert np.ptp(bars.get_segments()[0][:, 1]) == pytest.approx(0.2)


def test_a_unit_that_is_dropped_is_warned_of():
    for y in (Y, Y * u.m):
        with pytest.warns(UserWarning, match="unit of sigma does not convert"):
            assert_alike(fit_of(y=y, sigma=0.1 * u.s), fit_of(sigma=0.1))
    with pytest.warns(UserWarning, match="without their unit of s"):
        fit = fit_of(np.where(GAP, np.nan, T) * u.s, sigma=0.1, x_sigma=50 * u.ms, nan_policy="omit")
    assert_alike(fit, fit_of(T[~GAP], Y[~GAP], sigma=0.1, x_sigma=0.05))


def test_a_models_own_unit_is_converted():
    fit = fit_of(y=Y * u.Jy, model=lambda t, a, b: float(a) * t * 1e3 * u.mJy + float(b) * u.Jy)
    assert_alike(fit, fit_of())


@pytest.mark.filterwarnings("ignore:model gets xdata as plain numbers")
@pytest.mark.parametrize("masked", ["t", "y", "sigma"])
def test_a_masked_column_of_a_qtable_has_gaps(masked):
    columns = {"t": T, "y": Y, "sigma": np.full(12, 0.1)}
    table = QTable({name: values * u.m for name, values in columns.items()})
    table[masked] = MaskedColumn(np.where(GAP, 99, columns[masked]), mask=GAP, unit=u.m)
    assert_alike(fit_of(table["t"], table["y"], sigma=table["sigma"]), fit_of(T[~GAP], Y[~GAP], sigma=0.1))
    with pytest.raises(ValueError, match="table with masked entries"):
        fit_of(table, model=lambda table, a, b: a * table["t"].value + b)


def test_xarrays_are_matched_by_name():
    grid, sigma, labels = np.add.outer(T[:6], T[6:] ** 2) / 9, 0.1 + T[:6], {"row": list("abcdef")}
    values = grid + np.outer(sigma, Y[:6] - Y[6:])
    y = xr.DataArray(values, labels, ("row", "col"))
    by_row, expected = xr.DataArray(sigma, labels, "row"), fit_of(grid, values, sigma=sigma[:, None])
    assert_alike(fit_of(grid, y, sigma=by_row), expected)
    assert_alike(fit_of(y.copy(data=grid).T, y, sigma=by_row[::-1]), expected)
    assert_alike(fit_of(grid, y, sigma=by_row.broadcast_like(y).transpose("col", "row")), expected)


def test_the_errordef_of_an_iminuit_cost_is_honoured():
    cost = LeastSquares(T, Y, 0.1, lambda t, x: x[0] * t + x[1])
    np.testing.assert_allclose(
        jaxfr.likelihood_fit(cost, -9, 9, **LOCAL).stderr, fit_of(sigma=0.1).stderr, 1e-4
    )


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_ydata_does_not_matter_in_float32(unit):
    def fit(y, unit):
        found = jaxfr.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, y, 0, [9 * unit, 9])
        return np.array([found.x, found.stderr]) / [unit, 1]

    y = 3 * np.exp(-T) + Y - 1 - 2 * T
    with jax.enable_x64(False):
        np.testing.assert_allclose(fit(unit * y, unit), fit(y, 1.0), rtol=1e-4)


def test_squares_that_float32_cannot_hold_under_jit_are_remarked_on():
    def fit(unit, sigma):
        return jaxfr.curve_fit(
            line, T, unit * Y, 0, 9 * unit, sigma=sigma, x0=[unit] * 2, solver=jaxfr.Local()
        )

    with jax.enable_x64(False):
        fits = jax.jit(jax.vmap(fit))(np.array([1, 1e-20, 1e-20]), np.array([1, 1, 1e-21]))
    assert ["range of float32" in each.message for each in fits] == [False, True, True]
