"""Pictures of the maps that `jaxfr.map` makes of a cube."""

from typing import Any

import jax
import numpy as np

from jaxfr._src.trees import PyTree

MOST_ACROSS = 4  # panels in a row
PANEL = 3.4, 2.7  # inches, with its colour bar
OUTLIERS = 1  # percent at each end, which get the end's colour: a few wild fits would wash out the rest


def maps(maps: PyTree, *, ax: Any = None) -> np.ndarray:
    """A panel and a colour bar for each 2-D leaf of a pytree. NaN is left blank.

    An xarray is drawn against its coordinates. `ax` holds an Axes for each panel, and they are returned.
    """
    panels = [(path, leaf) for path, leaf in _leaves(maps, ()) if len(getattr(leaf, "shape", ())) == 2]
    if not panels:
        shapes = sorted({np.shape(leaf) for _, leaf in _leaves(maps, ())})
        raise ValueError(
            f"maps has no 2-D array, only the shapes {shapes}. Take a slice of each, as in a[:, :, 0]."
        )
    axes = _new_axes(len(panels)) if ax is None else np.ravel(ax)
    if len(axes) < len(panels):
        raise ValueError(f"ax must hold an Axes for each of the {len(panels)} maps; got {len(axes)}.")
    for each, (path, leaf) in zip(axes, panels, strict=False):
        _draw(each, leaf)
        each.set_title(jax.tree_util.keystr(path, simple=True, separator=".") or getattr(leaf, "name", None))
    return axes


def _leaves(tree: PyTree, path: tuple[Any, ...]) -> list[tuple[Any, Any]]:
    """A dict, or an xarray Dataset, keeps its own order, which JAX would sort."""
    if hasattr(tree, "items") and not hasattr(tree, "shape"):
        return [
            each for key, part in tree.items() for each in _leaves(part, (*path, jax.tree_util.DictKey(key)))
        ]
    return [((*path, *rest), leaf) for rest, leaf in jax.tree.leaves_with_path(tree)]


def _new_axes(count: int) -> np.ndarray:
    from matplotlib import pyplot  # it picks a backend, which a caller with its own Axes may not want

    down = -(-count // MOST_ACROSS)
    across = -(-count // down)
    figure = pyplot.figure(figsize=(PANEL[0] * across, PANEL[1] * down), layout="constrained")
    return np.array([figure.add_subplot(down, across, k + 1) for k in range(count)])


def _draw(ax: Any, leaf: Any) -> None:
    values = np.ma.masked_invalid(np.ma.asarray(leaf if np.ma.isMaskedArray(leaf) else np.asarray(leaf)))
    values = (abs(values) if np.iscomplexobj(values) else values).astype(float)
    shown = values.compressed() if values.count() else np.zeros(1)
    low, high = np.percentile(shown, [OUTLIERS, 100 - OUTLIERS], method="nearest")
    low, high = (low, high) if low < high else (shown.min(), shown.max())
    dims = getattr(leaf, "dims", ())
    if dims and all(dim in leaf.coords and leaf[dim].dtype.kind in "iuf" for dim in dims):
        picture = ax.pcolormesh(leaf[dims[1]], leaf[dims[0]], values, vmin=low, vmax=high, shading="nearest")
    else:
        picture = ax.imshow(values, vmin=low, vmax=high, interpolation="nearest")
    if dims:
        ax.set(xlabel=str(dims[1]), ylabel=str(dims[0]))
    extend = ("neither", "min", "max", "both")[int(shown.min() < low) + 2 * int(shown.max() > high)]
    ax.figure.colorbar(picture, ax=ax, extend=extend)
