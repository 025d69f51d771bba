"""Plots of progress against cost."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxfr._src.io.result import Result

COST = "cost (values + 2 × gradients)"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a backend, which a caller with its own Axes may not want

    return pyplot.subplots(layout="constrained")[1]


def _costs_across(ax: Axes) -> None:
    """A log scale. Over a short range, matplotlib would label every minor tick, and the labels collide."""
    ax.set_xscale("log")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    low, high = ax.get_xlim()
    if high < 100 * low:
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(4) if high < 10 * low else ticker.LogLocator(subs=(1, 3))
        )
        ax.xaxis.set_major_formatter("{x:,.7g}")


def convergence(
    result: Result, *, minimum: float | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The best value against cost. A batch gets its median, in a band from 10% to 90% of the runs.

    With the true `minimum`, it shows the error on a log scale.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, batched or not; got {type(result).__name__}.")
    ax = axes_or_new(ax)
    nfev, njev, values = (np.asarray(a, float).reshape(-1, np.shape(a)[-1]) for a in result.history)
    costs = nfev + 2 * njev
    grid = np.unique(costs[costs >= costs[:, 0].max()])
    grid = grid if len(grid) <= 400 else np.geomspace(grid[0], grid[-1], 400)
    curves = np.stack(
        [v[np.maximum(np.searchsorted(c, grid, "right") - 1, 0)] for c, v in zip(costs, values, strict=True)]
    )
    if minimum is not None:
        floor = np.finfo(np.asarray(result.fun).dtype).eps * max(abs(minimum), 1)
        curves = np.maximum(curves - minimum, floor)
    low, median, high = np.quantile(curves, [0.1, 0.5, 0.9], axis=0, method="nearest")
    (line,) = ax.step(grid, median, where="post", label=label, marker="o" if len(grid) == 1 else None)
    if len(curves) > 1:
        ax.fill_between(grid, low, high, step="post", color=line.get_color(), alpha=0.2, linewidth=0)
    if minimum is not None or (low.min() > 0 and median[0] > 100 * median[-1]):
        ax.set_yscale("log")
    _costs_across(ax)
    ax.set(xlabel=COST, ylabel="best value" if minimum is None else "best value − minimum")
    if label is not None:
        ax.legend()
    return ax


def share_solved(
    rows: Iterable[Mapping[str, Any]], *, against: str = "cost_to_solve", ax: Axes | None = None
) -> Axes:
    """For each solver in a study's rows, the share of runs solved within a given cost.

    `against` may name another column, such as "seconds" in a study that stopped at the target.
    """
    rows = rows.to_dict("records") if hasattr(rows, "to_dict") else list(rows)
    if not rows or not {"solver", "solved", against} <= set(rows[0]):
        raise ValueError(f"rows must be a study's rows, with the columns solver, solved and {against}.")
    ax = axes_or_new(ax)
    spent = [row[against] for row in rows if row["solved"]] or [1]
    for solver in dict.fromkeys(row["solver"] for row in rows):
        mine = [row for row in rows if row["solver"] == solver]
        costs = sorted(row[against] for row in mine if row["solved"])
        shares = np.minimum(np.arange(len(costs) + 2), len(costs)) / len(mine)
        ax.step([min(spent) / 1.5, *costs, max(spent) * 1.5], shares, where="post", label=str(solver))
    _costs_across(ax)
    ax.set(xlabel=COST if against == "cost_to_solve" else against)
    ax.set(ylim=(-0.02, 1.02), ylabel="share of runs solved")
    ax.legend(fontsize="small")
    return ax
