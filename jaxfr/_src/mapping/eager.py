"""Blocks that run with no jit, so that the host or a kernel takes their searches and XLA compiles none."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxfr._src.dispatch.scout import Sighted, until_a_search
from jaxfr._src.mapping.batch import NOT_TRACEABLE, Batch
from jaxfr._src.mapping.leaves import Rows
from jaxfr._src.mapping.program import Blockwise, Program
from jaxfr._src.mapping.sizes import (
    MOST_EAGER_BLOCKS,
    default_block_size,
    eager_block_size,
    kernel_block_size,
)
from jaxfr._src.trees import PyTree, is_traced


class Eager(Blockwise):
    """It learns its outputs from its first block, unless a checkpoint has had it traced."""

    threaded = False  # NumPy holds the interpreter's lock for most of a search, and a kernel has its own

    @functools.cached_property
    def traced(self) -> Program:
        program = Program(self.solve, self.batch, self.size, self.devices)
        self.outputs, self.structure = program.outputs, program.structure
        return program

    def __call__(self, rows: Rows) -> list[Any]:
        with jax.debug_nans(False), jax.debug_infs(False):
            outputs = self.block((), rows)
        if is_traced(outputs):
            raise TypeError(NOT_TRACEABLE)
        return outputs


def program_for(
    solve: Callable[..., PyTree], batch: Batch, size: int | None, devices: Sequence[Any], on_mesh: bool
) -> Blockwise:
    """With no jit, if `solve` begins a search and the batch would not repay XLA's compiling of it."""

    def compiled(default: int) -> Program:
        return Program(solve, batch, size or default, devices)

    usual = default_block_size(batch, devices)
    if not batch.count or devices[0].platform != "cpu":
        return compiled(usual)
    found = until_a_search(lambda: compiled(usual), batch.count)
    if not isinstance(found, Sighted):
        return found
    if found.in_kernel:
        usual = kernel_block_size(batch)
    eager_size = size or eager_block_size(batch, found.in_kernel)
    if on_mesh or batch.count > MOST_EAGER_BLOCKS * eager_size or (found.in_kernel and not found.hands_on):
        return compiled(usual)
    eager = Eager(solve, batch, eager_size, devices)
    again = until_a_search(lambda: eager(batch.read([0], eager_size)), 1)  # it may lie in a jit of its own
    return eager if isinstance(again, Sighted) and again.eager else compiled(usual)
