"""Reading `starts`: several guesses, in the structure of x with a leading axis."""

from typing import Any

import jax
import numpy as np

from jaxfr._src.problem.data import as_array, xp_for
from jaxfr._src.problem.layout import Layout, as_rows, is_coordinate
from jaxfr._src.trees import PyTree


def as_arrays(starts: PyTree) -> PyTree:
    """Lists of numbers or of rows become arrays."""

    def is_rows(node: Any) -> bool:
        plain = type(node) in (list, tuple) and all(map(is_coordinate, jax.tree.leaves(node)))
        return plain and (type(node) is list or not any(hasattr(item, "shape") for item in node))

    def convert(leaf: Any) -> Any:
        leaf = as_array(leaf)
        try:
            return xp_for(leaf).asarray(leaf) if is_rows(leaf) and not _holds_dicts(leaf) else leaf
        except (ValueError, TypeError):
            raise ValueError("starts must hold real numbers, in rows of equal length.") from None

    starts = jax.tree.map(convert, starts, is_leaf=is_rows)
    if any(is_coordinate(leaf) and not np.ndim(leaf) for leaf in jax.tree.leaves(starts)):
        raise ValueError(
            "starts must be like x, with a leading axis for the guesses. Pass a single one as x0."
        )
    return starts


def _holds_dicts(node: Any) -> bool:
    return any(isinstance(item, dict) for item in node)


def one_row(starts: PyTree) -> PyTree:
    """Zeros like one guess, by which `starts` can give x its shape."""
    return jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype) if is_coordinate(a) else a, starts)


def flat_rows(starts: PyTree, layout: Layout) -> Any:
    """(k, n), with NaN all along a row that has any."""
    leaves = list(filter(is_coordinate, jax.tree.leaves(starts)))
    shapes = [leaf.shape for leaf in leaves]
    if shapes != [(shapes[0][0], *shape) for shape in layout.shapes]:
        raise ValueError(
            f"starts must be like x, with one leading axis for the guesses. Its shapes are {shapes}, and "
            f"those of x are {list(layout.shapes)}."
        )
    xp = xp_for(leaves)
    rows = as_rows(leaves, xp).astype(layout.dtype)
    return xp.where(xp.isnan(rows).any(-1, keepdims=True), np.nan, rows)
