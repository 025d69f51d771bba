"""Small tools for pytrees."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any

_NUMBERS = (jax.Array, np.ndarray, np.generic, int, float, complex)
_constant = jax.jit(lambda: False)


def is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def is_traced(tree: PyTree) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_staged() -> bool:
    """Whether this code runs under jit, where an output is traced even if all the inputs are constant."""
    return is_traced(_constant())


def structure_of(tree: PyTree) -> Any:
    """`jax.tree.structure`, whose own result type a type checker cannot look into."""
    return jax.tree.structure(tree)


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf can be traced. A Python bool is taken for a flag, and stays static."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, _NUMBERS) and not isinstance(leaf, bool)


def is_data(leaf: Any) -> bool:
    """Whether a leaf is numeric and no Python int, which a function may need as a size."""
    return is_numeric(leaf) and not isinstance(leaf, int)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def merged(leaf: Any, outer: bool, inner: bool, sizes: tuple[int, int]) -> Any:
    """One leading axis for the members of two vmaps, if the leaf has the axis of either."""
    if not (outer or inner):
        return leaf
    shape = leaf.shape[outer + inner :]
    leaf = leaf.reshape(sizes[0] if outer else 1, sizes[1] if inner else 1, *shape)
    return jnp.broadcast_to(leaf, (*sizes, *shape)).reshape(sizes[0] * sizes[1], *shape)


class ByIdentity:
    """Lets an unhashable object be part of a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Hashable:
    """The value itself if it can be hashed, or else a stand-in that equals only itself."""
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def partition(tree: PyTree, traced: Callable[[Any], bool] = is_numeric) -> tuple[list[Any], Hashable]:
    """Split a pytree into the leaves to trace and a hashable rest."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if traced(leaf) else hashable(leaf) for leaf in leaves)
    return [leaf for leaf, kept in zip(leaves, rest, strict=True) if kept is None], (structure, rest)


def combine(numbers: list[Any], static: Any) -> PyTree:
    """The inverse of `partition`."""
    structure, rest = static
    supply = iter(numbers)
    leaves = [next(supply) if kept is None else kept for kept in rest]
    return structure.unflatten([leaf.value if isinstance(leaf, ByIdentity) else leaf for leaf in leaves])
