"""A large batch outside jit: a compiled engine takes it a block at a time, on every core."""

import concurrent.futures
import dataclasses
import functools
import os
from typing import Any

import jax
import numpy as np

from jaxfr._src.engines.engine import Batch, Engine
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS
from jaxfr._src.jaxprs import abstract
from jaxfr._src.run.finish import Solved


@dataclasses.dataclass(frozen=True)
class OnEveryCore:
    engine: Engine
    block: int  # members in a call. The last repeats one to fill itself

    def solve(self, batch: Batch) -> Solved:
        """In NumPy arrays."""
        size, count, x64 = self.block, batch.size, jax.dtypes.canonicalize_dtype(float) == np.float64
        batch, (flags, structure) = batch.in_numpy(), jax.tree.flatten(batch.batched)
        example = tuple(map(abstract, jax.tree.leaves(batch.rows(np.zeros(size, int)).inputs)))
        compiled = _compiled(self, structure, tuple(flags), example)
        found = jax.tree.map(lambda kind: np.empty((count, *kind.shape[1:]), kind.dtype), compiled.out_info)

        def work(start: int) -> None:
            with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):  # a thread inherits none
                block = compiled(batch.rows(np.minimum(start + np.arange(size), count - 1)).inputs)
            for every, part in zip(jax.tree.leaves(found), jax.tree.leaves(block), strict=True):
                every[start : start + size] = np.asarray(part)[: count - start]

        pool = concurrent.futures.ThreadPoolExecutor(usable_cores(), "jaxfr")
        try:
            list(pool.map(work, range(0, count, size)))
        finally:
            pool.shutdown(cancel_futures=True)
        return found


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(CACHED_FUNCTIONS)
def _compiled(cores: OnEveryCore, structure: Any, flags: Any, example: Any) -> Any:
    solve = jax.jit(lambda inputs: cores.engine.solve(Batch(inputs, structure.unflatten(flags), cores.block)))
    return solve.lower(structure.unflatten(example)).compile()
