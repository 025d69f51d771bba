"""How a run behaves under vmap: its members take each step in lockstep blocks.

Plain vmap would have every member step until the slowest is done. Here each step is taken only by
the members that still run, so an easy one does not pay for a hard one. All are at the same step,
so what they draw from a shared key, and whatever follows from that alone, is computed once a block.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxfr._src.portable.arrays import select, stored, take
from jaxfr._src.run.loop import MOST_EVALS, Call, Ending, Inputs, Loop, Run
from jaxfr._src.solver import trait
from jaxfr._src.trees import PyTree, merged

# The most members in a block, and the most bytes of their states. A CPU's block stays in its cache.
CPU_BLOCK, CPU_BYTES = 16, 2**20
# Small fits share their screens, and so gain by more: as many as have this many elements in their Jacobians.
FITS_BLOCK, FITS_ELEMENTS = 64, 2**15
# Those are for a solver of so many lanes. One with more also has members that run long, in half-empty blocks.
BLOCK_LANES = 4
WIDE_BLOCK, WIDE_BYTES = 4096, 2**28


Many = Callable[[Inputs, Inputs, int], PyTree]  # of which leaves are batched, the inputs, and their size


def batchable(one: Callable[[Inputs], PyTree], many: Many) -> Callable[[Inputs], PyTree]:
    """`one`, with `many` as its rule for vmap. On Explicit axes, its loops need that."""
    solve = jax.custom_batching.custom_vmap(one)

    @solve.def_vmap
    def over_batch(size: int, batched: Any, inputs: Inputs) -> tuple[PyTree, PyTree]:
        outputs = _solve_batch(many, batched[0], size)(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return solve


def _solve_batch(many: Many, batched: Inputs, size: int) -> Callable[[Inputs], PyTree]:
    """Solves inputs whose `batched` leaves have a leading axis. A further vmap lengthens that axis."""

    @jax.custom_batching.custom_vmap
    def solve(inputs: Inputs) -> PyTree:
        specs = jax.tree.map(lambda flag, leaf: jax.typeof(leaf).sharding if flag else None, batched, inputs)
        split = [sharding for sharding in jax.tree.leaves(specs) if sharding.spec[0] is not None]
        if not split:
            return many(batched, inputs, size)
        mesh, along = split[0].mesh, PartitionSpec(split[0].spec[0])
        specs = jax.tree.map(lambda flag: along if flag else PartitionSpec(), batched)
        rows = jax.NamedSharding(mesh, along)
        inputs = jax.tree.map(lambda flag, leaf: jax.reshard(leaf, rows) if flag else leaf, batched, inputs)
        on_each = jax.shard_map(
            lambda inputs: many(batched, inputs, rows.shard_shape((size,))[0]),
            mesh=mesh,
            in_specs=(specs,),
            out_specs=along,
            check_vma=False,
        )
        return on_each(inputs)

    @solve.def_vmap
    def over_batch(outer: int, again: Any, inputs: Inputs) -> tuple[PyTree, PyTree]:
        flat = jax.tree.map(functools.partial(merged, sizes=(outer, size)), inputs, again[0], batched)
        either = jax.tree.map(lambda a, b: a or b, batched, again[0])
        outputs = _solve_batch(many, either, outer * size)(flat)
        outputs = jax.tree.map(lambda leaf: leaf.reshape(outer, size, *leaf.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return solve


def all_shared(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: False, tree)


def axes_of(batched: PyTree) -> PyTree:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def rows_of(batched: PyTree, tree: PyTree, at: Any) -> PyTree:
    """Those members of a batch."""
    return jax.tree.map(lambda flag, leaf: leaf[at] if flag else leaf, batched, tree)


def in_blocks(loop: Loop, batched: Inputs, inputs: Inputs, whole: bool) -> Ending:
    """A batch's search under XLA. If it may be split over devices, it is taken `whole`."""
    axes = axes_of(batched)
    if whole and not loop.insists:
        loop = dataclasses.replace(loop, maps_in_kernel=False)
    runs = jax.vmap(loop.bound(Call.start), (axes,))(inputs)
    size = len(runs.nit)
    width = size if whole or loop.mesh else _block_width(loop, inputs, runs)
    goes_on, next_evals, ending = (
        jax.vmap(loop.bound(method), (axes, 0)) for method in (Call.goes_on, Call.next_evals, Call.ending)
    )
    step_all = jax.vmap(loop.bound(Call.step), (axes, 0, None))

    def all_at_once(runs: Run, running: jax.Array, step: jax.Array) -> Run:
        return select(running, step_all(inputs, runs, step), runs)

    def block_by_block(runs: Run, running: jax.Array, step: jax.Array) -> Run:
        # Members whose next steps cost alike go together, so that fewer blocks pay for a rare probe.
        order = jnp.argsort(jnp.where(running, next_evals(inputs, runs), MOST_EVALS))
        # Places beyond the last running member hold `size`: they copy another member, and write to none.
        members = jnp.pad(jnp.where(running[order], order, size), (0, -size % width), constant_values=size)

        def in_block(block: jax.Array, runs: Run) -> Run:
            places = members.reshape(-1, width)[block]
            places, at = stored((places, jnp.where(places < size, places, places[0])))
            mine = rows_of(batched, inputs, at)
            # Kept apart from the step, leaves of one shape share the kernels that gather and scatter them.
            stepped = stored(step_all(mine, stored(take(runs, at)), step))
            return jax.tree.map(lambda every, new: every.at[places].set(new, mode="drop"), runs, stepped)

        return jax.lax.fori_loop(0, -(-jnp.sum(running) // width), in_block, runs)

    def take_step(carry: Any) -> Any:
        runs = (all_at_once if width == size else block_by_block)(*carry)
        return runs, goes_on(inputs, runs), carry[2] + 1

    first = runs, goes_on(inputs, runs), np.int32(1)
    runs = jax.lax.while_loop(lambda carry: jnp.any(carry[1]), take_step, first)[0]
    return ending(inputs, runs)


def _block_width(loop: Loop, inputs: Inputs, runs: Run) -> int:
    size = len(runs.nit)
    each = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(runs)) // max(size, 1)
    most, room = (WIDE_BLOCK, WIDE_BYTES) if loop.wide else (CPU_BLOCK, CPU_BYTES)
    if not loop.wide and loop.model.parts.squares is not None:
        jacobian = loop.model.layout.size * loop.model.footprint
        most = max(most, min(FITS_BLOCK, FITS_ELEMENTS // jacobian))
    if not loop.wide:
        most //= max(trait(loop.solver(inputs), "width")(loop.sizing(inputs)) // BLOCK_LANES, 1)
    blocks = math.ceil(size / max(min(most, room // max(each, 1)), 1))
    return math.ceil(size / blocks) if size else 0  # so that the last block is not nearly empty


def may_be_split(loop: Loop) -> bool:
    """Auto axes do not show in types, and the compiler can split a batch over them only if it is whole."""
    return (
        jax.device_count(None if loop.wide else "cpu") > 1
        and not jax.sharding.get_abstract_mesh().manual_axes
    )
