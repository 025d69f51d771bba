"""How a batch is cut into blocks, and what runs them."""

import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from jaxfr._src.mapping.batch import Batch

# Each size is a compilation, so there are few. The largest for a CPU hides the cost of a call behind
# members of 0.1 ms, and still saves often. An accelerator needs more members to fill it.
CPU_BLOCK_SIZES = (1, 16, 256)
ACCELERATOR_BLOCK_SIZES = (16, 256, 4096)
LEAST_BLOCKS = 16  # so that costly members reach many cores, and padding is at most a sixteenth of the work
# The host pays for each step of a block, however few its members. Beyond so many blocks, XLA repays its wait.
HOST_BLOCK_SIZE, MOST_HOST_BLOCKS = 1024, 20


def host_block_size(batch: Batch, asked: int | None, devices: Sequence[Any]) -> int | None:
    """The size of equal blocks for the host, or None if the batch is not for it."""
    if not batch.count or devices[0].platform != "cpu":
        return None
    blocks = -(-batch.count // (asked or min(HOST_BLOCK_SIZE, batch.most_rows)))
    return None if blocks > MOST_HOST_BLOCKS else asked or -(-batch.count // blocks)


def default_block_size(batch: Batch, devices: Sequence[Any]) -> int:
    """It ignores clocks and the number of cores, because a block's shape can change the rounding."""
    if devices[0].platform == "cpu":
        fitting = [size for size in CPU_BLOCK_SIZES if size * LEAST_BLOCKS <= batch.count]
        return min(max(fitting, default=1), batch.most_rows)
    holding = [size for size in ACCELERATOR_BLOCK_SIZES if size >= batch.count]
    return min(min(holding, default=ACCELERATOR_BLOCK_SIZES[-1]), batch.most_rows)


def local_devices(mesh: Mesh | None) -> list[Any]:
    """This process's devices. With no mesh, one CPU device will do: threads bring in the cores."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
        processes = {device.process_index for device in mesh.devices.flat}
        if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError("mesh must hold devices of every process, or of this process alone.")
        return list(mesh.local_devices)
    chosen = jax.config.jax_default_device
    if isinstance(chosen, jax.Device):
        return [chosen]
    devices = jax.local_devices(backend=chosen)
    return devices[:1] if devices[0].platform == "cpu" else devices


def thread_count(devices: Sequence[Any]) -> int:
    """How many calls of the program to keep going. XLA runs the loops of one call on one core."""
    return -(-usable_cores() // len(devices)) if devices[0].platform == "cpu" else 1


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
