"""The xla engine's compiled forms of a loop, in a cache of bounded size."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfr._src.engine.device import device_for
from jaxfr._src.engine.model import CACHED_FUNCTIONS
from jaxfr._src.io.result import HISTORY_LENGTH, Result
from jaxfr._src.run.finish import finish
from jaxfr._src.run.loop import MOST_EVALS, Call, Ending, Inputs, Loop, Run

ROWS = 16  # of x in a member's result and state, at the least
Advance = Callable[[Run, int], tuple[Run, Result]]


class Program:
    """Owns its jitted functions, so that JAX frees their code when the cache drops it."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.seconds_per_step = math.inf  # as last measured; it sizes the first slice of a call
        self.start: Callable[[Inputs], Run] = jax.jit(loop.bound(Call.start))
        self._advance = jax.jit(loop.bound(Call.advance))
        self._finish = jax.jit(functools.partial(finish, loop))
        self._state_fits = self._step_fits = False

    def check_memory(self, inputs: Inputs) -> None:
        """Refuse a state too large for the device, before anything is compiled or allocated."""
        if not self._state_fits:
            refuse_beyond_memory(
                2 * _bytes(jax.eval_shape(self.start, inputs)), device_for(inputs, self.loop.mesh)
            )
            self._state_fits = True

    def stage(self, inputs: Inputs, run: Run) -> Advance:
        """The compiled `advance(run, until)`. It refuses a step too large for memory."""
        if not self._step_fits:
            usage = self._advance.lower(inputs, run, np.int32(0)).compile().memory_analysis()
            needed = 0 if usage is None else usage.temp_size_in_bytes
            refuse_beyond_memory(needed, device_for(inputs, self.loop.mesh))
            self._step_fits = True
        return lambda run, until: self._advance(inputs, run, np.int32(min(until, MOST_EVALS)))

    def finish(self, inputs: Inputs, ending: Ending) -> tuple[Result, Any]:
        if not self.loop.reserve(self.loop.sizing(inputs)):
            return ending.result, None
        return self._finish(inputs, ending)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


program_for = functools.lru_cache(CACHED_FUNCTIONS)(Program)

MEMORY_ADVICE = "Pass chunk_size to evaluate fewer points at once, or use a smaller population."


def refuse_beyond_memory(needed: int, device: Any, advice: str = MEMORY_ADVICE) -> None:
    available = _memory(device)
    if needed > available:
        raise ValueError(
            f"This run needs {needed / 1e9:.3g} GB of memory, and the device has {available / 1e9:.3g} GB. "
            + advice
        )


def check_batch(loop: Loop, inputs: Inputs, members: int) -> None:
    """Refuse a batch whose results alone would not fit twice, as they must while they are put together."""
    size, itemsize = loop.model.layout.size, loop.model.layout.dtype.itemsize
    each = HISTORY_LENGTH * (2 * np.int32().itemsize + itemsize) + ROWS * size * itemsize
    advice = f"A batch of {members:,} is too large for vmap. Use jaxfr.map, which takes it a block at a time."
    refuse_beyond_memory(2 * members * each, device_for(inputs, loop.mesh), advice)


def _memory(device: Any) -> float:
    """The device's memory in bytes, or inf where it cannot be told."""
    stats = device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
