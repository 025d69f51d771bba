"""How a run behaves under vmap: in lockstep where that fills the device, else one member at a time.

In lockstep every member pays for the slowest, and for both sides of each branch. A GPU has the
width to hide that. One CPU device has not, so there the program loops over the members.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from jaxfr._src.core.trees import PyTree


def batchable(solve: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    traced_once = jax.jit(solve)

    def one_of(members: int) -> Callable[[PyTree], PyTree]:
        wrapped = jax.custom_batching.custom_vmap(traced_once)
        wrapped.def_vmap(lambda size, batched, inputs: over_batch(members, size, batched, inputs))
        return wrapped

    def over_batch(members: int, size: int, batched: Any, inputs: PyTree) -> tuple[PyTree, PyTree]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)
        rows = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        shared = {i: leaf for i, leaf in enumerate(leaves) if not flags[i]}

        def run(rows: dict[int, Any], shared: dict[int, Any], lockstep: bool = False) -> PyTree:
            def member(row: dict[int, Any]) -> PyTree:
                return jax.tree.unflatten(structure, [(row | shared)[i] for i in range(len(leaves))])

            def in_turn() -> PyTree:
                return jax.lax.map(lambda row: one_of(members * size)(member(row)), rows)

            def in_lockstep() -> PyTree:
                return jax.vmap(lambda row: traced_once(member(row)))(rows)

            return in_lockstep() if lockstep else jax.lax.platform_dependent(cpu=in_turn, default=in_lockstep)

        shardings = [jax.typeof(leaf).sharding for leaf in rows.values()]
        if split := [sharding for sharding in shardings if sharding.spec[0] is not None]:
            mesh, along = split[0].mesh, PartitionSpec(split[0].spec[0])
            rows = jax.reshard(rows, jax.NamedSharding(mesh, along))
            specs: Any = {"in_specs": (along, PartitionSpec()), "out_specs": along}
            outputs = jax.shard_map(run, mesh=mesh, check_vma=False, **specs)(rows, shared)
        else:
            outputs = run(rows, shared, lockstep=_may_be_sharded())
        return outputs, jax.tree.map(lambda _: True, outputs)

    return one_of(1)


def _may_be_sharded() -> bool:
    """Auto axes do not show in types, and the compiler splits a batch over them only in lockstep."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes
