"""The compiled forms of a loop, in a cache of bounded size."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.model import CACHED_FUNCTIONS
from jaxfr._src.core.result import Result
from jaxfr._src.run.loop import MOST_EVALS, Inputs, Loop, Run
from jaxfr._src.run.packing import SMALL, Packed, Packing
from jaxfr._src.run.processes import on_every_device


class Program:
    """Owns its jitted functions, so that JAX frees their code when the cache drops it."""

    def __init__(self, loop: Loop) -> None:
        def advance(inputs: Inputs, packed: Packed, fresh: Any, until: Any) -> tuple[Packed, Result]:
            run = jax.lax.cond(fresh, lambda: loop.start(inputs), lambda: self._packing.unpack(packed))
            run, result = loop.advance(inputs, run, until)
            return self._packing.pack(run), result

        self.loop = loop
        self.seconds_per_step = math.inf  # as last measured; it sizes the first slice of a call
        self._advance = jax.jit(advance)
        self.pack: Callable[[Run], Packed] = jax.jit(lambda run: self._packing.pack(run))
        self.unpack: Callable[[Packed], Run] = jax.jit(lambda packed: self._packing.unpack(packed))
        self._packing: Packing
        self._shapes: Packed | None = None
        self._blank: Packed | None = None
        self._compiled = False

    def advance(self, inputs: Inputs, run: Packed | None, until: int) -> tuple[Packed, Result]:
        """One slice. None begins a run: one program does both, which saves a dispatch."""
        return self._advance(*self._arguments(inputs, run, until))

    def check_memory(self, inputs: Inputs) -> None:
        """Refuse a state too large for the device, before anything is compiled or allocated."""
        if self._shapes is None:
            shapes = jax.make_jaxpr(self.loop.start, return_shape=True)(inputs)[1]
            _refuse_beyond_memory(2 * _bytes(shapes))
            self._packing = Packing(shapes, SMALL if self.loop.mesh is None else 0)
            self._shapes = self._packing.shapes()

    def compile(self, inputs: Inputs) -> None:
        """Compile ahead of the first slice, and refuse a step too large for the device."""
        if not self._compiled:
            usage = self._advance.lower(*self._arguments(inputs, None, 0)).compile().memory_analysis()
            _refuse_beyond_memory(0 if usage is None else usage.temp_size_in_bytes)
            self._compiled = True

    def _arguments(self, inputs: Inputs, run: Packed | None, until: int) -> tuple[Any, ...]:
        state = self._placeholder(inputs) if run is None else run
        return inputs, state, np.bool_(run is None), np.int32(min(until, MOST_EVALS))

    def _placeholder(self, inputs: Inputs) -> Packed:
        if self._blank is not None:
            return self._blank
        zeros = jax.tree.map(_zeros_like, self._shapes)
        # It is placed as a slice's output will be, or the second slice would compile again.
        placed = [leaf.sharding for leaf in jax.tree.leaves(inputs) if getattr(leaf, "committed", False)]
        if self.loop.mesh is not None:
            return on_every_device(self.loop.mesh, zeros)
        if placed and len(placed[0].device_set) == 1:
            return jax.device_put(zeros, placed[0])
        blank = jax.device_put(zeros)
        if _bytes(blank) < 1e6:
            self._blank = blank
        return blank


def _zeros_like(shape: jax.ShapeDtypeStruct) -> Any:
    is_key = jnp.issubdtype(shape.dtype, jax.dtypes.prng_key)
    return (jnp if is_key else np).zeros(shape.shape, shape.dtype)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


program_for = functools.lru_cache(CACHED_FUNCTIONS)(Program)

MEMORY_ADVICE = "Pass chunk_size to evaluate fewer points at once, or use a smaller population."


def _refuse_beyond_memory(needed: int) -> None:
    available = _memory()
    if needed > available:
        raise ValueError(
            f"This run needs {needed / 1e9:.3g} GB of memory, and the device has {available / 1e9:.3g} GB. "
            + MEMORY_ADVICE
        )


def _memory() -> float:
    """The device's memory in bytes, or inf where it cannot be told."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
