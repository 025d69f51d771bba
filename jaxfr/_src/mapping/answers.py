"""The results of a batch, which fill up block by block."""

import numpy as np

from jaxfr._src.mapping.leaves import Leaf, Rows, as_bytes
from jaxfr._src.mapping.program import Program
from jaxfr._src.trees import PyTree


class Answers:
    """The only memory that grows with the batch. Threads may fill different blocks at once."""

    def __init__(self, program: Program, count: int) -> None:
        self.count, self.size = count, program.size
        self.blocks = -(-count // self.size)
        self.block_bytes = self.size * sum(leaf.nbytes for leaf in program.outputs)
        self._leaves, self._structure = program.outputs, program.structure
        self._arrays = [np.empty((count, *leaf.shape), leaf.dtype) for leaf in self._leaves]

    def members(self, block: int) -> int:
        return min(self.size, self.count - block * self.size)

    def rows(self, block: int) -> Rows:
        """Views of a block's part of the results."""
        return [array[block * self.size : (block + 1) * self.size] for array in self._arrays]

    def put(self, block: int, rows: Rows) -> None:
        """Rows beyond the block's members are ignored."""
        for view, found in zip(self.rows(block), rows, strict=True):
            view[...] = found[: len(view)]

    def pack(self, block: int) -> bytes:
        """A block as `block_bytes` bytes: each leaf in turn, and then zeros if the block is short."""
        return b"".join(as_bytes(view).data for view in self.rows(block)).ljust(self.block_bytes, b"\0")

    def unpack(self, block: int, packed: bytes) -> None:
        start = 0
        for view in self.rows(block):
            as_bytes(view)[:] = np.frombuffer(packed, np.uint8, view.nbytes, start)
            start += view.nbytes

    def tree(self) -> PyTree:
        return self._structure.unflatten(map(Leaf.typed, self._leaves, self._arrays))
