"""The xla engine's compiled forms of a loop, in a cache of bounded size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfr._src.engines.memory import refuse_beyond_memory
from jaxfr._src.evaluation.device import device_for
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS
from jaxfr._src.results.result import Result
from jaxfr._src.run.finish import finish
from jaxfr._src.run.loop import MOST_EVALS, Advance, Call, Ending, Inputs, Loop, Run


class Program:
    """Owns its jitted functions, so that JAX frees their code when the cache drops it."""

    compilations = 0  # during a slice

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
