"""Blocks that run with no jit, so that the host or a kernel takes their searches and XLA compiles none."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfr._src.dispatch.scout import Sighted, until_a_search
from jaxfr._src.mapping.batch import NOT_TRACEABLE, Batch
from jaxfr._src.mapping.leaves import Rows, untyped
from jaxfr._src.mapping.program import Blockwise, Program
from jaxfr._src.mapping.sizes import (
    MOST_EAGER_BLOCKS,
    default_block_size,
    eager_block_size,
    kernel_block_size,
)
from jaxfr._src.problem.precision import warn, warn_of_float32
from jaxfr._src.trees import PyTree, is_traced

MOST_PLAIN_CALLS = 1000  # they take about a minute, beyond which the user should hear of a quicker way
_SLOW = (
    "float32 cannot resolve {}, so jaxfr.map makes a plain call for each member, which is slow. Subtract a "
    "typical value before the map, pass it to the fit as it is, or enable float64."
)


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


class OneByOne(Eager):
    """For inputs that rounding would ruin. A plain call computes with them in NumPy's float64."""

    def _member(self, rows: Rows, k: int) -> PyTree:
        exact = self.batch.unrounded(rows)
        leaves = [
            exact[place][k] if place in self.batch.blurred else leaf.typed(jax.device_put(rows[place][k]))
            for place, leaf in enumerate(self.batch.leaves)
        ]
        return self.batch.structure.unflatten(leaves)

    def __call__(self, rows: Rows) -> list[Any]:
        outputs = list(map(np.array, super().__call__(rows)))
        for k in range(self.size):
            with contextlib.suppress(ValueError):  # bad data keep the failure that `vmap` gives them
                answer = self.solve(*self._member(rows, k))
                for output, leaf in zip(outputs, jax.tree.leaves(answer), strict=True):
                    output[k] = untyped(leaf)[0]
        return outputs


def _ruined(solve: Callable[..., PyTree], batch: Batch, devices: Sequence[Any]) -> list[str]:
    """The inputs that float32 cannot resolve, and that only a plain call of `solve` would keep."""
    if not batch.blurred:
        return []
    first = Eager(solve, batch, 1, devices)
    found = until_a_search(lambda: first(batch.read([0], 1)), 1)
    if not isinstance(found, Sighted):
        return []
    names = [batch.leaves[place].name for place in batch.blurred - first.latest.restored]
    if names and found.staged:  # by a jit of its own, which would round them in a plain call too
        warn_of_float32(f"the spread of {' or '.join(names)}")
    return [] if found.staged else names


def program_for(
    solve: Callable[..., PyTree], batch: Batch, size: int | None, devices: Sequence[Any], on_mesh: bool
) -> Blockwise:
    """With no jit, if `solve` begins a search and the batch would not repay XLA's compiling of it."""

    def compiled(default: int) -> Program:
        return Program(solve, batch, size or default, devices)

    if ruined := _ruined(solve, batch, devices):
        if batch.count > MOST_PLAIN_CALLS:
            warn(_SLOW.format(" or ".join(ruined)))
        plain = OneByOne(solve, batch, size or eager_block_size(batch, False), devices[:1])
        if on_mesh:  # the processes compare their outputs before any block runs
            _ = plain.traced
        return plain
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
