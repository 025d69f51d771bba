"""A large batch outside jit: in a kernel, a block at a time on every core."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfr._src.calling.reuse import abstract
from jaxfr._src.engine.model import CACHED_FUNCTIONS
from jaxfr._src.portable.arrays import take
from jaxfr._src.run.eager import Opened
from jaxfr._src.run.engines import MOST_COORDINATES, solve_batch
from jaxfr._src.run.finish import Solved
from jaxfr._src.run.kernel import Kernel, kernel_for
from jaxfr._src.run.loop import Inputs, Loop
from jaxfr._src.run.traced import HANDED_ON, by_xla, suits_a_kernel, with_spent
from jaxfr._src.search.opening import OPEN
from jaxfr._src.trees import PyTree

FEWEST_MEMBERS = 2048  # with fewer, the host has answered before a kernel is compiled
BLOCK = 512  # members in a call: their states stay in the cache, and share the cost of each table
MOST_ON_HOST = 2048  # members handed on: more repay XLA's compiling, and its use of every core


def repays_a_kernel(loop: Loop, members: int) -> bool:
    return members >= FEWEST_MEMBERS and not loop.wide and suits_a_kernel(loop, members)


def on_every_core(loop: Loop, batch: Opened) -> Solved:
    """NumPy arrays with a row for each member."""
    if (kernel := kernel_for(loop, batch.batched, batch.tree)) is None:
        return _without_kernel(loop, batch, MOST_COORDINATES // loop.model.layout.size)
    solved, spent = _in_blocks(_by_kernel, kernel, batch, BLOCK)
    if loop.hands_on and len(places := np.flatnonzero(solved.result.status == OPEN)):
        batched, inputs = with_spent(batch.batched, _rows(batch, places), take(spent, places))
        found = _without_kernel(loop, Opened(inputs, batched, places.shape), MOST_ON_HOST)
        for every, new in zip(jax.tree.leaves(solved), jax.tree.leaves(found), strict=True):
            every[places] = new
    return solved


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _by_kernel(kernel: Kernel, batched: Inputs, inputs: Inputs) -> Any:
    solved, spent = kernel.solve(batched, inputs, BLOCK)
    return solved, spent if kernel.hands_on else None


def _without_kernel(loop: Loop, batch: Opened, most_on_host: int) -> Solved:
    if batch.members <= most_on_host:
        return solve_batch(loop, batch)
    return _in_blocks(by_xla, loop, batch, HANDED_ON)


def _rows(batch: Opened, at: np.ndarray) -> Inputs:
    return jax.tree.map(lambda own, leaf: np.asarray(leaf)[at] if own else leaf, batch.batched, batch.tree)


def _in_blocks(solve: Callable[..., PyTree], owner: Any, batch: Opened, size: int) -> PyTree:
    """`solve(owner, batched, inputs)` for blocks of one size. The last repeats a member to fill itself."""
    count, x64 = batch.members, jax.dtypes.canonicalize_dtype(float) == np.float64
    flags, structure = jax.tree.flatten(batch.batched)
    example = jax.tree.leaves(jax.tree.map(abstract, _rows(batch, np.zeros(size, int))))
    compiled = _compiled(solve, owner, structure, tuple(flags), tuple(example))
    found = jax.tree.map(lambda kind: np.empty((count, *kind.shape[1:]), kind.dtype), compiled.out_info)

    def work(start: int) -> None:
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):  # a thread inherits none
            block = compiled(_rows(batch, np.minimum(start + np.arange(size), count - 1)))
        for every, part in zip(jax.tree.leaves(found), jax.tree.leaves(block), strict=True):
            every[start : start + size] = np.asarray(part)[: count - start]

    pool = concurrent.futures.ThreadPoolExecutor(usable_cores(), "jaxfr")
    try:
        list(pool.map(work, range(0, count, size)))
    finally:
        pool.shutdown(cancel_futures=True)
    return found


@functools.lru_cache(CACHED_FUNCTIONS)
def _compiled(solve: Callable[..., PyTree], owner: Any, structure: Any, flags: Any, example: Any) -> Any:
    function = functools.partial(solve, owner, structure.unflatten(flags))
    return jax.jit(function).lower(structure.unflatten(example)).compile()
