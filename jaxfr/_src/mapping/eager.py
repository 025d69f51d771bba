"""Blocks that run with no jit, so that the host takes their searches and XLA compiles none."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxfr._src.mapping.batch import NOT_TRACEABLE, Batch
from jaxfr._src.mapping.leaves import Rows
from jaxfr._src.mapping.plan import default_block_size, host_block_size
from jaxfr._src.mapping.program import Blockwise, Program
from jaxfr._src.run.scout import Sighted, until_a_search
from jaxfr._src.trees import PyTree, is_traced


class Eager(Blockwise):
    """It learns its outputs from its first block, unless a checkpoint has had it traced."""

    threaded = False  # NumPy holds the interpreter's lock for most of a search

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
    """The host's, if `solve` begins a search that it can run, and the batch would not repay compiling."""
    compiled = functools.partial(Program, solve, batch, size or default_block_size(batch, devices), devices)
    host_size = None if on_mesh else host_block_size(batch, size, devices)
    found = until_a_search(compiled) if host_size else compiled()
    if not isinstance(found, Sighted):
        return found
    eager = Eager(solve, batch, host_size or 1, devices)
    again = until_a_search(lambda: eager(batch.read([0], eager.size)))  # it may lie inside a jit of its own
    return eager if isinstance(again, Sighted) and again.on_host else compiled()
