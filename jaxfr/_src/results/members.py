"""Picking members from a batch of results."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.trees import PyTree, is_key, is_traced


def members(batch: PyTree, shape: tuple[int, ...], index: Any) -> PyTree:
    """Index the leading axes of every array, which have this `shape`."""
    if isinstance(index, str):
        raise TypeError(f"The fields of a Result are attributes: write result.{index}.")
    if not shape:
        raise TypeError(
            "This Result is of a single run, so it has no members to index or loop over. Only a batch from "
            "vmap or jaxfr.map has. The best point is result.x."
        )
    index = index if isinstance(index, tuple) else (index,)
    if not (traced := is_traced(index)):
        index = tuple(np.asarray(part) if isinstance(part, jax.Array) else part for part in index)
        np.broadcast_to(False, shape)[index]  # NumPy raises IndexError where JAX would clamp

    def pick(leaf: Any) -> Any:
        if not hasattr(leaf, "shape"):  # a held leaf of x
            return leaf
        where = (*index, *[slice(None)] * (leaf.ndim - len(shape)))
        if not isinstance(leaf, jax.Array):
            return (jnp.asarray(leaf) if traced else leaf)[where]
        if traced or is_traced(leaf) or is_key(leaf) or not leaf.is_fully_addressable:
            return leaf[where]
        return jax.device_put(np.asarray(leaf)[where])  # JAX would compile a program for each shape

    return jax.tree.map(pick, batch)
