"""How a batch is cut into blocks, and what runs them."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from jaxfr._src.engines.cores import usable_cores
from jaxfr._src.mapping.batch import Batch

# Each size is a compilation, so there are few. The largest for a CPU hides the cost of a call behind
# members of 0.1 ms, and still saves often. An accelerator needs more members to fill it.
CPU_BLOCK_SIZES = (1, 16, 256)
ACCELERATOR_BLOCK_SIZES = (16, 256, 4096)
LEAST_BLOCKS = 16  # so that costly members reach many cores, and padding is at most a sixteenth of the work
KERNEL_BLOCK_SIZES = (256, 1024)  # a kernel's members take microseconds, and a block shares its tables
# With no jit, a block costs as much as some hundreds of members on the host, or some thousands in a kernel.
HOST_BLOCK_SIZE, OPENING_BLOCK_SIZE = 1024, 8192
MOST_EAGER_BLOCKS = 20  # beyond so many, XLA repays its wait


def eager_block_size(batch: Batch, in_kernel: bool) -> int:
    """The blocks are of one size, so that the last has little to repeat."""
    most = min(OPENING_BLOCK_SIZE if in_kernel else HOST_BLOCK_SIZE, batch.most_rows)
    return -(-batch.count // -(-batch.count // most))


def kernel_block_size(batch: Batch) -> int:
    return _largest(KERNEL_BLOCK_SIZES, batch)


def _largest(sizes: tuple[int, ...], batch: Batch) -> int:
    fitting = [size for size in sizes if size * LEAST_BLOCKS <= batch.count]
    return min(max(fitting, default=sizes[0]), batch.most_rows)


def default_block_size(batch: Batch, devices: Sequence[Any]) -> int:
    """It ignores clocks and the number of cores, because a block's shape can change the rounding."""
    if devices[0].platform == "cpu":
        return _largest(CPU_BLOCK_SIZES, batch)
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
    """How many calls of the program to keep going. XLA runs the loops of one call on one core.

    An accelerator gets two, so that one block's transfers overlap with another's work.
    """
    return -(-usable_cores() // len(devices)) if devices[0].platform == "cpu" else 2
