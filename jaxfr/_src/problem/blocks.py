"""A block of `map`, whose fits work in float64 as a plain call does, although they are traced.

Under a user's own `jit` they cannot, since a derivative or a lowering may follow outside `float64`. Nothing
follows the trace of a block, and `map` lowers it with float64 on.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxfr._src.trees import PyTree, is_traced


class Block:
    def __init__(self, exact: dict[int, tuple[Any, Any]]) -> None:
        self.trace, self.widened = get_opaque_trace_state(), False
        self.exact = exact  # by its place, each input that was rounded, with the words of its float64
        self.restored: set[int] = set()  # the places of those that a fit has taken whole


_current: contextvars.ContextVar[Block | None] = contextvars.ContextVar("block", default=None)


@contextlib.contextmanager
def in_a_block(exact: dict[int, tuple[Any, Any]]) -> Iterator[Block]:
    token = _current.set(block := Block(exact))
    try:
        yield block
    finally:
        _current.reset(token)
        block.exact = {}  # its tracers must not outlive their trace


def directly_in_a_block() -> bool:
    """With no transformation of the user's in between."""
    return (block := _current.get()) is not None and block.trace == get_opaque_trace_state()


def note_widening(taken: PyTree, closed_over: PyTree) -> None:
    """A function that closes over a member's values has them rounded, whatever else it is given."""
    if (block := _current.get()) is not None:
        whole = set() if is_traced(closed_over) else set(map(id, jax.tree.leaves(taken)))
        block.widened = True
        block.restored = {k for k, (leaf, _) in block.exact.items() if id(leaf) in whole}


def unrounded(tree: PyTree) -> PyTree:
    """With the block's inputs as they were given."""
    words = {id(leaf): bits for leaf, bits in block.exact.values()} if (block := _current.get()) else {}
    with jax.enable_x64(True):
        return jax.tree.map(
            lambda leaf: (
                jax.lax.bitcast_convert_type(words[id(leaf)], np.float64) if id(leaf) in words else leaf
            ),
            tree,
        )
