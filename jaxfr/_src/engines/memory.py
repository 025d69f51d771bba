"""Refusing a run that would not fit in its device's memory, before anything is allocated."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxfr._src.evaluation.device import device_for
from jaxfr._src.results.result import HISTORY_LENGTH
from jaxfr._src.run.loop import Inputs, Loop

ROWS = 16  # of x in a member's result and state, at the least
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
