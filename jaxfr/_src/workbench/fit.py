"""The plot of a curve fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from matplotlib.axes import Axes

from jaxfr._src.fitting.calls import predict
from jaxfr._src.io.result import Result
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

    It takes the arguments and the result of one `curve_fit` of real data with one predictor.
    `sigma` draws error bars. The band is left out if the data does not determine a parameter.
    """
    if not isinstance(result, Result) or result.cov is None or np.ndim(result.cov) != 2:
        raise TypeError("Call plot.fit(model, xdata, ydata, result) with the result of one curve_fit.")
    if (
        isinstance(xdata, dict)
        or np.ndim(xdata) != 1
        or np.shape(xdata) != np.shape(ydata)
        or np.iscomplexobj(ydata)
    ):
        raise ValueError("plot.fit draws one real curve: xdata and ydata must be vectors of one length.")
    t, y = (np.ma.filled(np.ma.asarray(a, float), np.nan) for a in (xdata, ydata))
    shown = np.isfinite(t + y)
    along = np.union1d(np.linspace(t[shown].min(), t[shown].max(), SMOOTH), np.resize(t[shown], SMOOTH))
    flat, unflatten = ravel_pytree(result.x)

    def curve(flat: jax.Array) -> jax.Array:
        found = predict(
            model, jnp.asarray(along), unflatten(flat), *(args if isinstance(args, tuple) else (args,))
        )
        return jnp.broadcast_to(found, along.shape)

    ax, middle = axes_or_new(ax), np.asarray(curve(flat))
    bars = None if sigma is None else np.sqrt(np.diag(sigma)) if np.ndim(sigma) == 2 else np.abs(sigma)
    bars = None if bars is None else np.broadcast_to(bars, y.shape)[shown]
    ax.errorbar(t[shown], y[shown], bars, fmt=".", color="C0", elinewidth=0.6, label="data", zorder=1)
    ax.plot(along, middle, color="C1", label="fit", zorder=3)
    if np.isfinite(result.cov).all():
        slopes = np.asarray(_jacobian(curve, flat))
        half = np.sqrt(np.maximum(np.sum(slopes @ np.asarray(result.cov) * slopes, axis=1), 0))
        ax.fill_between(along, middle - half, middle + half, color="C1", alpha=0.3, linewidth=0, label="±1σ")
    ax.tick_params(labelbottom=False)
    ax.set(ylabel=str(getattr(ydata, "name", None) or "y"))
    ax.legend()

    below = ax.inset_axes(BELOW, sharex=ax)
    below.axhline(0, color="C1", linewidth=1)
    below.plot(t[shown], -np.asarray(result.residuals)[shown], ".", color="C0")
    below.set(
        xlabel=str(getattr(xdata, "name", None) or "x"),
        ylabel="data − fit" + ("" if sigma is None else ", in σ"),
    )
    return ax


def _jacobian(curve: Callable[[jax.Array], jax.Array], flat: jax.Array) -> jax.Array:
    try:
        return jax.jacfwd(curve)(flat)
    except TypeError:  # the model has only a reverse rule
        return jax.jacrev(curve)(flat)
