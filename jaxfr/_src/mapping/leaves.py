"""Batched leaves as plain NumPy arrays. A typed random key travels as its words."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Rows = list[np.ndarray]  # an array for each leaf, with a row for each member


class Leaf(NamedTuple):
    """One member's part of a batched leaf."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    key_impl: Any = None  # for a typed key, whose words the shape and dtype describe

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def typed(self, words: Any) -> Any:
        """The inverse of `untyped`."""
        return words if self.key_impl is None else jax.random.wrap_key_data(words, impl=self.key_impl)


def untyped(array: Any) -> tuple[Any, Any]:
    """A typed key's words and its implementation; any other array as it is, and None."""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array), jax.random.key_impl(array)
    return array, None


def as_bytes(array: np.ndarray) -> np.ndarray:
    """A flat view of an array's bytes in C order, whatever its dtype."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8) if array.nbytes else np.empty(0, np.uint8)
