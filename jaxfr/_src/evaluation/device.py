"""Which device a call will run on. Its kind sets every width."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import Mesh

from jaxfr._src.trees import PyTree, is_tracer


def device_for(data: PyTree, mesh: Mesh | None = None) -> Any:
    """As JAX decides it: by the mesh, by data that is committed to a device, and else by the default."""
    if mesh is not None:
        return mesh.local_devices[0]
    for array in _committed(data):
        return next(iter(array.sharding.addressable_devices))
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_accelerator(data: PyTree, mesh: Mesh | None = None) -> bool:
    return device_for(data, mesh).platform != "cpu"


def device_of(data: PyTree) -> Any:
    """The one device to which the data is committed, or None."""
    devices = {device for array in _committed(data) for device in array.devices()}
    return devices.pop() if len(devices) == 1 else None


def _committed(data: PyTree) -> Iterator[jax.Array]:
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and not is_tracer(leaf) and leaf.committed:
            yield leaf
