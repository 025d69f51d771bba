"""How a run behaves under vmap: in lockstep where that fills the device, else one member at a time.

In lockstep every member pays for the slowest, and for both sides of each branch. A GPU has the
width to hide that. One CPU device has not, and there a loop over the members is several times faster.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxfr._src.core.trees import PyTree


def batchable(solve: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    traced_once = jax.jit(solve)
    wrapped = jax.custom_batching.custom_vmap(traced_once)

    @wrapped.def_vmap
    def over_batch(size: int, batched: Any, inputs: PyTree) -> tuple[PyTree, PyTree]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)
        rows = {i: leaf for i, (leaf, flag) in enumerate(zip(leaves, flags, strict=True)) if flag}

        def member(row: dict[int, Any]) -> PyTree:
            return jax.tree.unflatten(structure, [row.get(i, leaf) for i, leaf in enumerate(leaves)])

        def in_turn() -> PyTree:
            return jax.lax.map(lambda row: wrapped(member(row)), rows)

        def in_lockstep() -> PyTree:
            return jax.vmap(lambda row: traced_once(member(row)))(rows)

        outputs = (
            in_lockstep()
            if _may_be_sharded()
            else jax.lax.platform_dependent(cpu=in_turn, default=in_lockstep)
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped


def _may_be_sharded() -> bool:
    """The compiler splits a sharded batch over devices only if its members run side by side."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes
