"""Plots of the objective itself, with the search drawn on it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from jaxfr._src.evaluation.keys import typed_key
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.paper.line_search import GeneticLineSearch
from jaxfr._src.paper.ray import across
from jaxfr._src.problem.layout import as_rows
from jaxfr._src.problem.parts import Limits
from jaxfr._src.results.result import Result
from jaxfr._src.trees import PyTree
from jaxfr._src.workbench.curves import axes_or_new

GRID = 200


def landscape(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    *,
    args: Any = (),
    constraints: Any = (),
    integrality: PyTree = None,
    paths: Sequence[Result | PyTree] = (),
    at: PyTree = None,
    coordinates: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Contours of `fun` over two flat `coordinates`, with the population's paths.

    `paths` has a population or a `Result` for each iteration, as `callback=paths.append` collects.
    The other coordinates are held `at` a point: by default the last result's best, or the centre.
    What breaks an inequality is shaded, and an equality is a dashed line.
    """
    last = paths[-1] if len(paths) and isinstance(paths[-1], Result) else None
    problem = {"args": args, "constraints": constraints, "integrality": integrality}
    objective = Objective.of(fun, lower, upper, x0=last.x if at is None and last else at, **problem)
    (i, j), box = coordinates, objective.box
    if i == j or not (0 <= i < objective.n and 0 <= j < objective.n):
        raise ValueError(f"coordinates must be two of the {objective.n} that x has; got {coordinates}.")
    low, high = box.region()
    centre = (low + high) / 2 if box.guess is None else box.guess
    across_i, across_j = (jnp.linspace(low[k], high[k], GRID) for k in coordinates)

    def at_point(x: jax.Array) -> tuple[jax.Array, Any]:
        value, parts = objective.model.with_parts(box.rounded(box.clip(x)), objective.data, None)
        return value, parts.limits if parts.constraints else None

    def row(height: jax.Array) -> tuple[jax.Array, Any]:
        points = jnp.tile(centre, (GRID, 1)).at[:, i].set(across_i).at[:, j].set(height)
        return jax.vmap(at_point)(points)

    values, limits = jax.device_get(jax.lax.map(row, across_j))
    values, ax = np.ma.masked_invalid(values), axes_or_new(ax)
    # Levels of equal area show the valleys, however high the walls are.
    levels: Any = (
        np.unique(np.quantile(values.compressed(), np.linspace(0, 1, 21) ** 1.5)) if values.count() else []
    )
    shading: Any = {"levels": levels, "norm": BoundaryNorm(levels, 256)} if len(levels) > 2 else {}
    contours = ax.contourf(across_i, across_j, values, cmap="viridis", **shading)
    ax.figure.colorbar(contours, ax=ax, label="f", format="%.3g")
    if limits is not None:
        _shade_infeasible(ax, across_i, across_j, limits)
    if len(paths):
        tracks = np.stack([_members(step) for step in paths])
        ax.plot(tracks[..., i], tracks[..., j], ".-", color="white", linewidth=0.8, markersize=4)
        ax.plot(
            tracks[-1, :, i], tracks[-1, :, j], "o", color="orangered", markersize=5, markeredgecolor="white"
        )
    if last:
        ax.plot(
            *objective.model.layout.flatten(last.x)[np.array(coordinates)], "k*", markersize=13, mfc="gold"
        )
    ax.set(xlabel=objective.model.layout.name(i), ylabel=objective.model.layout.name(j))
    return ax


def _shade_infeasible(ax: Axes, across: jax.Array, up: jax.Array, limits: Limits) -> None:
    equal = limits.lower[0, 0] == limits.upper[0, 0]
    for miss in (limits.values - limits.upper).transpose(2, 0, 1)[equal]:
        if np.nanmin(miss) < 0 < np.nanmax(miss):
            ax.contour(across, up, miss, [0], colors="white", linestyles="dashed")
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(limits.lower - limits.values, limits.values - limits.upper)[..., ~equal]
    worst = np.nan_to_num(np.max(beyond, axis=-1, initial=-np.inf), nan=1, posinf=1, neginf=-1)
    if worst.max() > 0:
        ax.contourf(
            across,
            up,
            worst,
            [np.finfo(worst.dtype).tiny, np.inf],
            colors="white",
            alpha=0.65,
            hatches=["//"],
        )


def _members(step: Result | PyTree) -> np.ndarray:
    """A population as (m, n). Empty places are NaN, and so are not drawn."""
    if not isinstance(step, Result):
        return as_rows(step)
    return np.where(np.isfinite(np.asarray(step.population_fun))[:, None], as_rows(step.population), np.nan)


def line_search(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    x: PyTree,
    *,
    args: Any = (),
    search: GeneticLineSearch = GeneticLineSearch(),
    key: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """One genetic line search along the steepest-descent ray from x, coloured by generation."""
    objective = Objective.of(fun, lower, upper, x0=x, args=args)
    box, blank = objective.box, objective.new_tally()
    start = blank.x
    ray = across(box.project(start, -objective.values_and_grads(blank, start[None])[2][0]), box.scale)

    def phi(steps: jax.Array) -> jax.Array:
        return objective.values(blank, start + steps[:, None] * ray)[1]

    def recorded(carry: Any, steps: jax.Array) -> tuple[Any, jax.Array]:
        tried, generation = carry
        return (tried.at[generation].set(steps), generation + 1), phi(steps)

    tried = jnp.zeros((search.generations + 1, search.individuals), objective.dtype)
    (tried, _), best, value = search.search(
        recorded, (tried, 0), jnp.ones((), objective.dtype), typed_key(key)
    )
    ax, steps = axes_or_new(ax), jnp.linspace(0, 1, 3 * GRID)
    ax.plot(steps, phi(steps), color="grey", linewidth=1, zorder=0)
    generation = np.repeat(np.arange(len(tried)), search.individuals)
    dots = ax.scatter(tried.ravel(), phi(tried.ravel()), c=generation, s=16, cmap="plasma")
    ax.figure.colorbar(
        dots, ax=ax, label="generation", ticks=np.unique(np.linspace(0, len(tried) - 1, 5, dtype=int))
    )
    ax.plot(best, value, "k*", markersize=13, mfc="gold", label="the step taken")
    ax.set(xlabel="λ, as a share of the ray", ylabel="f(x + λd)")
    ax.legend()
    return ax
