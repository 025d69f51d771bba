"""Clocks that wait for the device."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def timed(work: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    output = jax.block_until_ready(work(*args))
    return output, time.perf_counter() - began


def warm_seconds(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The median time of each, after a first call. They take turns, so that drift hits all alike."""
    seconds = [[timed(work)[1] for work in works] for _ in range(repeats + 1)]
    return np.median(seconds[1:], axis=0).tolist()


def compiled(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The program, and the time to trace, lower and compile it."""
    return timed(lambda: jax.jit(function).lower(*args).compile())
