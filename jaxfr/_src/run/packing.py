"""A state's small arrays as one vector for each dtype. A call pays for each array it passes or returns."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.trees import PyTree

SMALL = 1024  # elements: a larger array costs more to copy than to pass


class Packed(NamedTuple):
    vectors: dict[str, Any]
    others: dict[int, Any]  # by their place among the leaves


class Packing:
    """For pytrees like `shapes`. Arrays of at most `small` elements are packed."""

    def __init__(self, shapes: PyTree, small: int) -> None:
        self._leaves, self._structure = jax.tree.flatten(shapes)
        self._places: dict[str, list[int]] = {}
        for i, leaf in enumerate(self._leaves):
            if 0 < leaf.size <= small and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
                self._places.setdefault(leaf.dtype.name, []).append(i)

    def shapes(self) -> Packed:
        leaves = dict(enumerate(self._leaves))
        sizes = {name: sum(leaves.pop(i).size for i in places) for name, places in self._places.items()}
        return Packed({name: jax.ShapeDtypeStruct((size,), name) for name, size in sizes.items()}, leaves)

    def pack(self, tree: PyTree) -> Packed:
        leaves = dict(enumerate(jax.tree.leaves(tree)))
        vectors = {
            name: jax.lax.concatenate([jnp.ravel(leaves.pop(i)) for i in places], 0)
            for name, places in self._places.items()
        }
        return Packed(vectors, leaves)

    def unpack(self, packed: Packed) -> PyTree:
        leaves = dict(packed.others)
        for name, places in self._places.items():
            ends = itertools.accumulate(self._leaves[i].size for i in places)
            for i, end in zip(places, ends, strict=True):
                leaf = self._leaves[i]
                leaves[i] = jax.lax.slice(packed.vectors[name], [end - leaf.size], [end]).reshape(leaf.shape)
        return jax.tree.unflatten(self._structure, [leaves[i] for i in range(len(leaves))])
