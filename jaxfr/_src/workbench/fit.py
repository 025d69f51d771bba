"""The plot of a curve fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colors, layout_engine, transforms
from matplotlib.axes import Axes

from jaxfr._src.results.result import Result
from jaxfr._src.trees import PyTree
from jaxfr._src.workbench.curves import axes_or_new
from jaxfr._src.workbench.series import Series, series_of

BELOW, SPACE = 0.25, 0.02  # of the height: the residuals' panel, and the space above it
FEW_POINTS = 100  # with more, the dots shrink
PALE, DARK = 0.55, 0.65  # the dots' opacity, and the brightness of a curve that shares their colour
RESIDUALS = "residuals"


def fit(
    model: Callable[..., Any],
    xdata: PyTree,
    ydata: PyTree,
    result: Result,
    *,
    sigma: PyTree = None,
    x_sigma: PyTree = None,
    args: Any = (),
    ax: Axes | None = None,
) -> Axes:
    """The data, the fitted curve in its one-σ band, and below them the residuals.

    It takes the arguments and the result of one `curve_fit`. Each data set and each column of ydata gets a
    curve, and complex data one for each part. With several predictors, the data is drawn against the fitted
    values. `sigma` and `x_sigma` draw error bars. The band is left out if the data does not determine a
    parameter of the curve.
    """
    if not isinstance(result, Result) or result.residuals is None or np.ndim(result.status):
        raise TypeError("Call plot.fit(model, xdata, ydata, result) with the result of one curve_fit.")
    series, across = series_of(model, xdata, ydata, result, sigma, x_sigma, args)
    ax = axes_or_new(ax)
    below, earlier = _panel_below(ax), len(ax.containers)
    size = 6 * min(FEW_POINTS / sum(len(each.x) for each in series), 1) ** 0.25
    for i, each in enumerate(series, earlier):
        alone = len(series) == 1 and not earlier
        line = "C1" if alone else DARK * np.array(colors.to_rgb(f"C{i}"))
        _draw(each, ax, below, {"color": f"C{i}", "alpha": PALE, "markersize": size}, line, is_first=i == 0)
    ax.tick_params(labelbottom=False)
    ax.set_ylabel(str(getattr(ydata, "name", None) or "y"))
    ax.legend()
    below.set(xlabel=across, ylabel="data − fit" + ("" if sigma is None else ", in σ"))
    return ax


def _draw(series: Series, ax: Axes, below: Axes, dots: dict[str, Any], line: Any, is_first: bool) -> None:
    bars = series.sigma, series.x_sigma
    ax.errorbar(series.x, series.y, *bars, fmt=".", elinewidth=0.6, label=series.name, zorder=1, **dots)
    ax.plot(
        series.along, series.curve, color=line, linewidth=1.3, label="fit" if is_first else None, zorder=3
    )
    if np.isfinite(series.band).all():
        band = series.curve - series.band, series.curve + series.band
        ax.fill_between(
            series.along, *band, color=line, alpha=0.3, linewidth=0, label="±1σ" if is_first else None
        )
    below.plot(series.x, -series.residuals, ".", **dots)


def _panel_below(ax: Any) -> Any:
    """Its height is fixed in inches, so that a constrained layout finds it room. Otherwise ax makes room."""
    if drawn := [child for child in ax.child_axes if child.get_label() == RESIDUALS]:
        return drawn[0]
    figure, place = ax.figure, ax.get_subplotspec()
    inches, shares = ax.bbox.height / figure.dpi, (1 - BELOW - SPACE, BELOW + SPACE)
    if place is None:
        ax.set_position(ax.get_position().shrunk(1, shares[0]).anchored("N", ax.get_position()))
    elif not isinstance(figure.get_layout_engine(), layout_engine.ConstrainedLayoutEngine):
        ax.set_subplotspec(place.subgridspec(2, 1, height_ratios=shares, hspace=0)[0])
    downwards = figure.dpi_scale_trans + transforms.ScaledTranslation(0, 0, ax.transAxes)
    units = transforms.blended_transform_factory(ax.transAxes, downwards)
    bounds = 0, -(BELOW + SPACE) * inches, 1, BELOW * inches
    below = ax.inset_axes(bounds, transform=units, sharex=ax, label=RESIDUALS)
    below.axhline(0, color="0.5", linewidth=1)
    return below
