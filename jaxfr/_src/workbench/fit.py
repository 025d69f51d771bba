"""The plot of a curve fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxfr._src.fitting.functions import call_model, declared
from jaxfr._src.fitting.propagation import propagate
from jaxfr._src.io.result import Result
from jaxfr._src.problem.data import broadcasts, namespace, read, with_nan
from jaxfr._src.workbench.curves import axes_or_new

SMOOTH = 400  # points on the curve
BELOW = (0.0, -0.38, 1.0, 0.35)  # the residuals' panel, in the coordinates of the main one


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Result,
    *,
    sigma: Any = None,
    args: Any = (),
    ax: Axes | None = None,
) -> Axes:
    """The data, the fitted curve in its one-σ band, and below them the residuals.

    It takes the arguments and the result of one `curve_fit` with one predictor. Each column of ydata gets
    a curve, and complex data one for each part. `sigma` draws error bars. The band is left out if the data
    does not determine a parameter of the curve.
    """
    if not isinstance(result, Result) or result.residuals is None or np.ndim(result.status):
        raise TypeError("Call plot.fit(model, xdata, ydata, result) with the result of one curve_fit.")
    given, y = None if isinstance(xdata, dict) else read("xdata", xdata), with_nan(read("ydata", ydata))
    if given is None or given.size not in given.shape or given.size not in y.shape or np.iscomplexobj(given):
        raise ValueError("plot.fit draws one predictor: xdata must be a vector as long as an axis of ydata.")
    t, axis = with_nan(given).astype(float).ravel(), y.shape.index(given.size)
    known = np.unique(t[np.isfinite(t)])
    along = np.union1d(np.linspace(known[0], known[-1], SMOOTH), np.resize(known, SMOOTH))

    def series(array: Any, length: int = len(t)) -> Any:
        """A row for each curve, from an array like ydata."""
        xp, shape = namespace(array), (*y.shape[:axis], length, *y.shape[axis + 1 :])
        rows = xp.moveaxis(xp.broadcast_to(array, shape), axis, -1).reshape(-1, length)
        return xp.concatenate([rows.real, rows.imag]) if np.iscomplexobj(y) else rows

    def curves(x: Any) -> Any:
        at = along.reshape([-1 if size > 1 else 1 for size in given.shape])
        found = declared("model", model, {"args": args}, at, how=call_model).at(x)
        return series(found, len(along))

    ax, (middles, halves) = axes_or_new(ax), map(np.asarray, propagate(curves, result))
    below = ax.inset_axes(BELOW, sharex=ax)
    below.axhline(0, color="0.5", linewidth=1)
    bars = None if sigma is None else np.abs(with_nan(read("sigma", sigma)))
    if bars is not None:
        bars = bars if broadcasts(bars.shape, y.shape) else np.sqrt(np.diag(bars)).reshape(y.shape)
        bars = series(bars * (1 + 1j) if np.iscomplexobj(y) else bars)
    count = y.size // len(t)
    labels = getattr(ydata, "columns", range(count)) if axis == 0 else range(count)
    parts = (", real", ", imaginary") if np.iscomplexobj(y) else ("",)
    names = [f" {label}" * (count > 1) + part for part in parts for label in labels]
    rows = zip(names, series(y), series(np.asarray(result.residuals)), middles, strict=True)
    for i, (name, values, residuals, middle) in enumerate(rows):
        shown = np.isfinite(t + values + (0 if bars is None else bars[i]))
        dots, line = ("C0", "C1") if len(names) == 1 else (f"C{i}",) * 2
        errors = None if bars is None else bars[i, shown]
        ax.errorbar(
            t[shown],
            values[shown],
            errors,
            fmt=".",
            color=dots,
            elinewidth=0.6,
            label=f"data{name}",
            zorder=1,
        )
        ax.plot(along, middle, color=line, label=None if i else "fit", zorder=3)
        if np.isfinite(halves[i]).all():
            band = middle - halves[i], middle + halves[i]
            ax.fill_between(along, *band, color=line, alpha=0.3, linewidth=0, label=None if i else "±1σ")
        below.plot(t[shown], -residuals[shown], ".", color=dots)
    ax.tick_params(labelbottom=False)
    ax.set(ylabel=str(getattr(ydata, "name", None) or "y"))
    ax.legend()
    below.set(
        xlabel=str(getattr(xdata, "name", None) or "x"),
        ylabel="data − fit" + ("" if sigma is None else ", in σ"),
    )
    return ax
