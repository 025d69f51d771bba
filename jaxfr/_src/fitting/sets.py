"""Several data sets in one fit: where a pytree holds sets, and where a nested list is one array."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfr._src.problem.data import broadcasts
from jaxfr._src.trees import PyTree


def shape_of(node: PyTree) -> tuple[int, ...] | None:
    """That of an array, or of nested lists and tuples that stack into one. None for any other pytree."""
    if isinstance(node, list | tuple):
        shapes = {() if np.isscalar(item) else shape_of(item) for item in node} or {()}
        return None if len(shapes) > 1 or (inner := shapes.pop()) is None else (len(node), *inner)
    if node is None or jax.tree_util.all_leaves([node]):
        return tuple(node.shape) if hasattr(node, "shape") else np.shape(node)
    return None


def is_covariance(shape: tuple[int, ...], points: tuple[int, ...]) -> bool:
    return not broadcasts(shape, points) and shape == (int(np.prod(points)),) * 2


def split(ydata: PyTree, sigma: PyTree) -> tuple[list[Any], list[Any], Any]:
    """The path and the data of each set, and their structure.

    Rows of one length are one array, as in NumPy, unless sigma has an entry for each and fits no such array.
    """
    shape, other = shape_of(ydata), shape_of(sigma)
    listed = isinstance(ydata, list | tuple) and isinstance(sigma, list | tuple) and len(sigma) == len(ydata)
    whole = shape and other is not None and (broadcasts(other, shape) or is_covariance(other, shape))
    by_rows = listed and len(shape or ()) > 1 and not whole

    def is_set(node: PyTree) -> bool:
        return shape_of(node) is not None and not (by_rows and node is ydata)

    pairs, structure = jax.tree.flatten_with_path(ydata, is_leaf=is_set)
    return [path for path, _ in pairs], [data for _, data in pairs], structure


def shared_out(name: str, given: PyTree, structure: Any, other: str, *, shares: bool = True) -> list[Any]:
    """What `given` holds for each leaf of `other`'s structure. If it `shares`, an array may serve several."""

    def walk(given: PyTree, node: PyTree) -> list[Any]:
        if node is None:
            return []
        if jax.tree_util.all_leaves([node]):
            return [given]
        wanted, found = _children(node), _children(given)
        if found.keys() == wanted.keys():
            return [part for key in wanted for part in walk(found[key], wanted[key])]
        if shares and shape_of(given) is not None:
            return [given] * len(jax.tree.leaves(node))
        has = f"the entries {', '.join(found)}" if found else "no entries"
        raise ValueError(f"{name} has {has}, but {other} has {', '.join(wanted)}. Give them one structure.")

    return walk(given, structure.unflatten([0] * structure.num_leaves))


def _children(node: PyTree) -> dict[str, Any]:
    """By name, so that a list matches a tuple."""
    is_child: Callable[[Any], bool] = lambda child: child is not node  # noqa: E731
    pairs = jax.tree.leaves_with_path(node, is_leaf=is_child)
    return {jax.tree_util.keystr(path): child for path, child in pairs if path}
