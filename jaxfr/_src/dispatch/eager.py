"""Seeing through vmap and grad, outside jit, so that the host can run what they would have XLA compile.

There `stop_gradient` gives a plain value, and a `custom_vmap` rule is handed its batch as plain arrays.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import constant
from jaxfr._src.trees import PyTree, is_key, is_traced


class Opened(NamedTuple):
    """The values behind a pytree of tracers."""

    tree: PyTree  # a batched leaf has one leading axis, over the members of all the vmaps
    batched: PyTree  # which leaves are
    sizes: tuple[int, ...]  # of the vmaps, the outermost first

    @property
    def members(self) -> int:
        return math.prod(self.sizes)


def opened(tree: PyTree) -> Opened | None:
    """None if some other transformation hides the values."""
    seen = []

    def look(leaves: list[Any], levels: list[tuple[int, list[bool]]]) -> None:
        leaves = constant(leaves)
        if not is_traced(leaves):
            return seen.append((leaves, levels))

        def rule(size: int, batched: Any, leaves: list[Any]) -> Any:
            look(leaves, [(size, batched[0]), *levels])
            return (), ()

        peek = jax.custom_batching.custom_vmap(lambda leaves: ())
        peek.def_vmap(rule)
        peek(leaves)

    leaves, structure = jax.tree.flatten(tree)
    look(leaves, [])
    if not seen or not all(_on_one_device(leaf) for leaf in seen[0][0]):
        return None
    leaves, levels = seen[0]
    sizes = tuple(size for size, _ in levels)
    flags = [[batched[i] for _, batched in levels] for i in range(len(leaves))]
    leaves = [_flat(leaf, along, sizes) for leaf, along in zip(leaves, flags, strict=True)]
    return Opened(
        jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, map(any, flags)), sizes
    )


def closed(rows: PyTree, sizes: tuple[int, ...], like: PyTree, device: Any) -> PyTree:
    """NumPy's `rows`, one for each member of `opened(like)`, as the tracers of those vmaps."""
    whole = jax.device_put(jax.tree.map(lambda leaf: leaf.reshape(*sizes, *leaf.shape[1:]), rows), device)

    def hand_over(leaves: list[Any], depth: int) -> PyTree:
        if not depth:
            return whole

        def stand_in(leaves: list[Any]) -> PyTree:  # it is traced for its shapes, and never run
            return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[depth:], leaf.dtype), whole)

        give = jax.custom_batching.custom_vmap(stand_in)
        give.def_vmap(
            lambda _, __, leaves: (hand_over(leaves, depth - 1), jax.tree.map(lambda _: True, whole))
        )
        return give(constant(leaves))

    return hand_over(jax.tree.leaves(like), len(sizes))


def _on_one_device(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1


def _flat(leaf: Any, along: list[bool], sizes: tuple[int, ...]) -> Any:
    if len(sizes) == 1 or not any(along):
        return leaf
    shape = leaf.shape[sum(along) :]
    xp, leaf = (jnp, leaf) if is_key(leaf) else (np, np.asarray(leaf))
    spread = leaf.reshape(*np.where(along, sizes, 1).tolist(), *shape)
    return xp.broadcast_to(spread, sizes + shape).reshape(math.prod(sizes), *shape)
