"""The results of a batch, which fill up block by block."""

import functools
from collections.abc import Container

import jax.numpy as jnp
import numpy as np

from jaxfr._src.mapping.leaves import Leaf, Rows, as_bytes
from jaxfr._src.mapping.program import Blockwise
from jaxfr._src.trees import PyTree

DEBUG_CHECKS: dict[str, np.ufunc] = {"jax_debug_nans": np.isnan, "jax_debug_infs": np.isinf}


class Answers:
    """The only memory that grows with the batch. Threads may fill different blocks at once."""

    def __init__(self, program: Blockwise, count: int) -> None:
        self.count, self.size = count, program.size
        self.blocks = -(-count // self.size)
        self._program = program
        if program.outputs:
            _ = self._arrays  # before any thread asks for them

    @property
    def _leaves(self) -> list[Leaf]:
        return self._program.outputs

    @functools.cached_property
    def _arrays(self) -> Rows:
        return [np.empty((self.count, *leaf.shape), leaf.dtype) for leaf in self._leaves]

    @property
    def block_bytes(self) -> int:
        return self.size * sum(leaf.nbytes for leaf in self._leaves)

    def members(self, block: int) -> int:
        return min(self.size, self.count - block * self.size)

    def rows(self, block: int) -> Rows:
        """Views of a block's part of the results."""
        return [array[block * self.size : (block + 1) * self.size] for array in self._arrays]

    def put(self, block: int, rows: Rows) -> None:
        """Rows beyond the block's members are ignored."""
        for view, found in zip(self.rows(block), rows, strict=True):
            view[...] = found[: len(view)]

    def check(self, block: int, settings: list[str]) -> None:
        """Raise, as JAX would, if a block holds what one of these `DEBUG_CHECKS` forbids."""
        for name in settings:
            for leaf, view in zip(self._leaves, self.rows(block), strict=True):
                if jnp.issubdtype(leaf.dtype, jnp.inexact) and (bad := DEBUG_CHECKS[name](view)).any():
                    raise FloatingPointError(
                        f"{name} is on, and result{leaf.name} is {view[bad][0]} for member "
                        f"{block * self.size + np.argwhere(bad)[0, 0]}. Call solve on it to see where."
                    )

    def pack(self, block: int) -> bytes:
        """A block as `block_bytes` bytes: each leaf in turn, and then zeros if the block is short."""
        return b"".join(as_bytes(view).data for view in self.rows(block)).ljust(self.block_bytes, b"\0")

    def unpack(self, block: int, packed: bytes, absent: Container[str] = ()) -> None:
        """The inverse of `pack`. The leaves named in `absent` were not packed, and become NaN or zero."""
        start = 0
        for leaf, view in zip(self._leaves, self.rows(block), strict=True):
            if leaf.name in absent:
                view[...] = np.nan if view.dtype.kind == "f" else 0
            else:
                as_bytes(view)[:] = np.frombuffer(packed, np.uint8, view.nbytes, start)
                start += view.nbytes

    def tree(self) -> PyTree:
        grid = self._program.batch.grid
        leaves = map(Leaf.typed, self._leaves, map(grid.spread, self._arrays))
        return grid.labelled(self._program.structure.unflatten(leaves))
