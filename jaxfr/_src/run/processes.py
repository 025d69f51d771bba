"""Keeping the processes of a `jax.distributed` run in step."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfr._src.trees import PyTree


def is_leader(mesh: Mesh | None) -> bool:
    """Whether this is the one process that writes files and shows progress."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def from_everyone(mesh: Mesh | None, *numbers: int) -> Any:
    """Each process's `numbers`, one row a process. Clocks differ, so decisions go through here."""
    if mesh is None or not mesh.is_multi_process:
        return np.array([numbers])
    return multihost_utils.process_allgather(np.array(numbers, np.int32))


def on_every_device(mesh: Mesh | None, tree: PyTree) -> PyTree:
    """Copy a pytree to each device of the mesh."""
    if mesh is None:
        return tree
    whole = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> jax.Array:
        if not mesh.is_multi_process or not getattr(leaf, "is_fully_addressable", True):
            return jax.device_put(leaf, whole)
        copies = [jax.device_put(leaf, device) for device in mesh.local_devices]
        return jax.make_array_from_single_device_arrays(np.shape(leaf), whole, copies)

    return jax.tree.map(place, tree)
