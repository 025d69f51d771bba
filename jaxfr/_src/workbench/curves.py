"""Plots of progress against cost."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxfr._src.results.result import Result

Rows = Iterable[Mapping[str, Any]]
MOST_STEPS = 400  # in a curve: about one for each pixel across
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
    result: Result | Rows, *, minimum: float | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The best value against cost. A batch gets its median, in a band from 10% to 90% of the runs.

    A study's rows get a band for each solver. If they are of several problems, each value is taken above
    the lowest that was found for its problem. With the true `minimum`, it shows the error on a log scale.
    """
    above = "" if minimum is None else " − minimum"
    if isinstance(result, Result):
        nfev, njev, values = (np.asarray(a, float).reshape(-1, np.shape(a)[-1]) for a in result.history)
        runs = [_above(*run, minimum, result.fun.dtype) for run in zip(nfev + 2 * njev, values, strict=True)]
        bands = {label: runs}
    else:
        rows, bands = _rows(result, "problem", "fun", "cost"), {}
        lowest = {}
        for row in sorted(rows, key=lambda row: -row["fun"]):
            lowest[row["problem"], row.get("dim")] = row["fun"]
        is_pooled = len(lowest) > 1
        above = " − lowest found" if is_pooled else above
        for row in rows:
            path = row.get("history")  # which an early release did not keep
            path = path if isinstance(path, list) else [(row["cost"], row["fun"])]
            costs, values = np.array([*path, (row["cost"], path[-1][1])], float).T
            zero = lowest[row["problem"], row.get("dim")] if is_pooled else minimum
            bands.setdefault(str(row["solver"]), []).append(_above(costs, values, zero, values.dtype))
    ax = axes_or_new(ax)
    falls_far = [_band(ax, runs, name) for name, runs in bands.items()]
    if above or all(falls_far):
        ax.set_yscale("log")
    _costs_across(ax)
    ax.set(xlabel=COST, ylabel="best value" + above)
    if None not in bands:
        ax.legend()
    return ax


def _above(costs: np.ndarray, values: np.ndarray, zero: float | None, dtype: Any) -> tuple[Any, Any]:
    return costs, values if zero is None else np.maximum(
        values - zero, np.finfo(dtype).eps * max(abs(zero), 1)
    )


def _band(ax: Axes, runs: list[Any], label: str | None) -> bool:
    """Returns whether it stays positive and falls by decades, and so suits a log scale."""
    every = np.concatenate([costs for costs, _ in runs])
    grid = np.unique(every[every >= max(costs[0] for costs, _ in runs)])
    grid = grid if len(grid) <= MOST_STEPS else np.geomspace(max(grid[0], 1), grid[-1], MOST_STEPS)
    curves = np.stack([v[np.maximum(np.searchsorted(c, grid, "right") - 1, 0)] for c, v in runs])
    low, median, high = np.quantile(curves, [0.1, 0.5, 0.9], axis=0, method="nearest")
    (line,) = ax.step(grid, median, where="post", label=label, marker="o" if len(grid) == 1 else None)
    if len(curves) > 1:
        ax.fill_between(grid, low, high, step="post", color=line.get_color(), alpha=0.2, linewidth=0)
    return bool(low.min() > 0 and median[0] > 100 * median[-1])


def _rows(given: Any, *columns: str) -> list[Any]:
    if not isinstance(given, Iterable) or hasattr(given, "dtype"):
        raise TypeError(f"This takes a Result, or a study's rows; got {type(given).__name__}.")
    rows = given.to_dict("records") if hasattr(given, "to_dict") else list(given)
    if not rows or not isinstance(rows[0], Mapping) or not {"solver", *columns} <= set(rows[0]):
        raise ValueError(f"rows must be a study's rows, with the columns solver, {' and '.join(columns)}.")
    return rows


def share_solved(rows: Rows, *, against: str = "cost_to_solve", ax: Axes | None = None) -> Axes:
    """For each solver in a study's rows, the share of runs solved within a given cost.

    `against` may name another column, such as "seconds" in a study that stopped at the target.
    """
    rows = _rows(rows, "solved", against)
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
