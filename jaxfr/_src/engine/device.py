"""Which device a call will run on. Its kind sets every width."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import Mesh

from jaxfr._src.trees import PyTree


def on_accelerator(data: PyTree, mesh: Mesh | None = None) -> bool:
    """As JAX decides it: by the mesh, by data that is committed to a device, and else by the default."""
    if mesh is not None:
        return mesh.devices.flat[0].platform != "cpu"
    for array in _committed(data):
        return next(iter(array.devices())).platform != "cpu"
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)) != "cpu"


def device_of(data: PyTree) -> Any:
    """The one device to which the data is committed, or None."""
    devices = {device for array in _committed(data) for device in array.devices()}
    return devices.pop() if len(devices) == 1 else None


def _committed(data: PyTree) -> Iterator[jax.Array]:
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            yield leaf
