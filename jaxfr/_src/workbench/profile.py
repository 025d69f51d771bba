"""The plot of a fit's profiles."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from jaxfr._src.problem.layout import flat_numbers
from jaxfr._src.results.naming import parameters
from jaxfr._src.results.result import Result

COLUMNS, PANEL = 4, (2.8, 2.4)  # the most panels in a row, and the inches of each
SMOOTH = 200  # points on a curve
TOP, MARGIN = 1.6, 0.05  # a panel's height in thresholds, and the share of its width beside the curve
OPEN_SIDE = 10  # a profile that never rises enough is drawn for this many standard errors


def profile(fit: Result, *, ax: Any = None) -> list[Axes]:
    """For each parameter, how far fun rises when it is held and the others are refitted.

    It takes one fit that was made with `confidence`. The dots are the refits, the dashed line is the
    threshold, and the interval is shaded. The dotted parabola is what the standard error assumes. Held
    parameters and integers get no panel. `ax` holds an Axes for each of the others, in the model's order.
    """
    if not isinstance(fit, Result) or fit.profile is None or fit.interval is None or np.ndim(fit.status):
        raise TypeError("Call plot.profile(fit) with the result of one fit that was given confidence=.")
    held, rises = (
        np.asarray(each, float).reshape(len(each), -1) for each in (fit.profile.x, fit.profile.rise)
    )
    shown = [(i, name) for i, name in parameters(fit) if np.isfinite(rises[i]).any()]
    if not shown:
        raise ValueError(f"This fit has no profile to draw. {fit.message}")
    axes = _panels(len(shown)) if ax is None else list(np.ravel(ax))
    if len(axes) < len(shown):
        raise ValueError(f"ax must hold an Axes for each of the {len(shown)} profiles; got {len(axes)}.")

    threshold = float(fit.profile.threshold)
    best, stderr, low, high = map(flat_numbers, (fit.x, fit.stderr, *fit.interval))
    for panel, (i, name) in zip(axes, shown, strict=False):
        finite = np.isfinite(rises[i])
        x, first = np.unique(np.append(best[i], held[i, finite]), return_index=True)
        rise, has_error = np.append(0, rises[i, finite])[first], 0 < stderr[i] < np.inf
        reach = np.where(np.asarray(fit.profile.limited)[i] & has_error, OPEN_SIDE * stderr[i], np.inf)
        along = np.linspace(max(x[0], best[i] - reach[0]), min(x[-1], best[i] + reach[1]), SMOOTH)
        if len(x) > 1:  # the signed root of the rise is nearly straight
            curve = PchipInterpolator(x, np.sign(x - best[i]) * np.sqrt(rise))(along) ** 2
            panel.plot(along, curve, color="C0")
            near = np.append(along[curve <= TOP * threshold], best[i])
            margin = MARGIN * (np.ptp(near) or np.ptp(along))
            panel.set_xlim(near.min() - margin, near.max() + margin)
        panel.plot(x, rise, ".", color="C0")
        if has_error:
            panel.plot(
                along, float(fit.profile.variance) * ((along - best[i]) / stderr[i]) ** 2, ":", color="0.4"
            )
        panel.axhline(threshold, color="C1", linestyle="--", linewidth=1)
        panel.axvspan(*np.clip([low[i], high[i]], x[0], x[-1]), color="C1", alpha=0.12, linewidth=0)
        panel.set_xlabel(name, parse_math=False)
        panel.set_ylim(-0.03 * threshold, TOP * threshold)
        panel.locator_params(nbins=4)
    axes[0].set_ylabel("rise of " + ("−ln L" if fit.residuals is None else "χ²"))
    level = f"{100 * float(fit.profile.confidence):.6g}%"
    axes[0].annotate(level, (0.5, threshold), xycoords=("axes fraction", "data"), va="bottom", color="C1")
    return axes[: len(shown)]


def _panels(count: int) -> list[Axes]:
    from matplotlib import pyplot  # it picks a backend, which a caller with its own Axes may not want

    rows = math.ceil(count / COLUMNS)
    columns = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(columns * PANEL[0], rows * PANEL[1]), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
