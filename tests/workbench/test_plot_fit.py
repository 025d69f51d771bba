"""The picture of a fit is whole, and shows what was fitted."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxfr

T = np.linspace(0, 4, 12)
NOISE = np.random.default_rng(0).normal(0, 0.1, 12)


def line(t, slope, offset):
    return slope * t + offset


def plotted(model, x, y, ax=None, **options):
    fit = jaxfr.curve_fit(model, x, y, -9, 9, x0=[1, 1], solver=jaxfr.Local(), nan_policy="omit", **options)
    return fit, jaxfr.plot.fit(model, x, y, fit, ax=ax or Figure().subplots(), **options)


def curves(ax):
    return [each.get_data() for each in ax.lines if each.get_marker() == "None"]


@pytest.mark.parametrize("layout", [None, "tight", "constrained"])
def test_the_residuals_and_their_label_stay_in_the_figure(layout):
    figure = Figure(layout=layout)
    _, ax = plotted(line, T, T + NOISE, figure.subplots())
    figure.draw_without_rendering()
    assert ax.child_axes[0].xaxis.label.get_window_extent().y0 >= 0


def test_each_data_set_has_its_curve_its_name_and_its_error_bars():
    def model(t, slope, offset):
        return {"east": line(t["east"], slope, offset), "west": slope * t["west"]}

    t, y = {"east": T, "west": T[:5] + 9}, {"east": np.where(T == 0, np.nan, T + NOISE), "west": T[:5] + 9}
    fit, ax = plotted(model, t, y, sigma={"east": 0.1, "west": 0.2}, x_sigma={"east": None, "west": 0.1})
    (east, first), (west, second) = curves(ax)
    np.testing.assert_allclose(first, line(east, *fit.x))
    np.testing.assert_allclose(second, fit.x[0] * west)
    assert (west[0], west[-1]) == (9, t["west"][-1]) and len(west) > 100
    found = [(bars.get_label(), len(bars[0].get_xdata()), bars.has_xerr) for bars in ax.containers]
    assert found == [("east", 11, False), ("west", 5, True)]


@pytest.mark.parametrize(
    "model", [lambda t, a, b: line(t, a, b) + NOISE, lambda t, a, b: a * (t - t.mean()) + b]
)
def test_a_model_that_is_tied_to_its_points_is_drawn_at_them(model):
    fit, ax = plotted(model, T[::-1] ** 2, T)
    np.testing.assert_allclose(curves(ax)[0], [T**2, model(T[::-1] ** 2, *fit.x)[::-1]])


@pytest.mark.parametrize("form", [tuple, np.stack])
def test_several_predictors_are_drawn_against_the_fitted_values(form):
    fit, ax = plotted(lambda x, a, b: a * x[0] + b * jnp.cos(x[1]), form([T, 3 * T]), T + NOISE)
    np.testing.assert_allclose(ax.containers[0][0].get_data(), [T + NOISE + fit.residuals, T + NOISE])
    assert ax.child_axes[0].get_xlabel() == "fitted value"


@pytest.mark.parametrize("last", [130, 400, 900, 5000, 10**6])
def test_the_ticks_of_a_convergence_plot_do_not_collide(last):
    run = jaxfr.minimize(jnp.cos, 0, 5, x0=1, solver=jaxfr.Local())
    counts = np.geomspace(100, last, 20)
    run = jaxfr.Result(**vars(run) | {"history": run.history._make([counts, 0 * counts, 1 / counts])})
    ax = jaxfr.plot.convergence(run, ax=Figure((3.5, 3)).subplots())
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    labels = [
        a for a in ax.get_xticklabels(which="both") if a.get_text() and low <= a.get_position()[0] <= high
    ]
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) >= 2 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
