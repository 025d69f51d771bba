"""Which kind of device a call will run on, since that sets every width."""

import jax
from jax.sharding import Mesh

from jaxfr._src.trees import PyTree


def on_accelerator(data: PyTree, mesh: Mesh | None = None) -> bool:
    """As JAX decides it: by the mesh, by data that is committed to a device, and else by the default."""
    if mesh is not None:
        return mesh.devices.flat[0].platform != "cpu"
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform != "cpu"
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)) != "cpu"
