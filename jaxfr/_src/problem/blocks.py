"""A block of `map`, whose fits work in float64 as a plain call does, although they are traced.

Under a user's own `jit` they cannot, since a derivative or a lowering may follow outside `float64`. Nothing
follows the trace of a block, and `map` lowers it with float64 on.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxfr._src.trees import PyTree


class Block:
    def __init__(self, exact: Sequence[tuple[Any, Any]]) -> None:
        self.trace, self.widened = get_opaque_trace_state(), False
        self.exact = exact  # each input that was rounded to float32, with the words of its float64


_current: contextvars.ContextVar[Block | None] = contextvars.ContextVar("block", default=None)


@contextlib.contextmanager
def in_a_block(exact: Sequence[tuple[Any, Any]]) -> Iterator[Block]:
    token = _current.set(block := Block(exact))
    try:
        yield block
    finally:
        _current.reset(token)


def directly_in_a_block() -> bool:
    """With no transformation of the user's in between."""
    return (block := _current.get()) is not None and block.trace == get_opaque_trace_state()


def note_widening() -> None:
    if (block := _current.get()) is not None:
        block.widened = True


def unrounded(tree: PyTree) -> PyTree:
    """With the block's inputs as they were given."""
    words = {id(leaf): bits for leaf, bits in block.exact} if (block := _current.get()) else {}
    with jax.enable_x64(True):
        return jax.tree.map(
            lambda leaf: (
                jax.lax.bitcast_convert_type(words[id(leaf)], np.float64) if id(leaf) in words else leaf
            ),
            tree,
        )
