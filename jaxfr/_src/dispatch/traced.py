"""A whole run as one jitted function, whose own rule for `vmap` hands the batch to an engine."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxfr._src.arrays.portable import take
from jaxfr._src.dispatch.plan import XLA_BLOCK, Plan
from jaxfr._src.engines.engine import Batch
from jaxfr._src.engines.kernel import Kernel, kernel_for
from jaxfr._src.engines.memory import check_batch
from jaxfr._src.engines.xla import may_be_split
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS
from jaxfr._src.problem.causes import Cause
from jaxfr._src.results.result import Result
from jaxfr._src.run.derivatives import with_derivatives
from jaxfr._src.run.finish import Solved
from jaxfr._src.run.loop import Call, Inputs
from jaxfr._src.search.opening import OPEN
from jaxfr._src.trees import merged


@functools.lru_cache(CACHED_FUNCTIONS)
def traced_solve(plan: Plan) -> Callable[[Inputs], Result]:
    """Derivatives never enter the loop."""

    @jax.custom_batching.custom_vmap
    def solve(inputs: Inputs) -> Solved:
        if kernel := _kernel(plan, batch := Batch.of_one(inputs)):
            return take(_by_kernel(plan, kernel, batch), 0)
        return Solved.of(plan.loop, inputs, plan.loop.bound(Call.solve)(inputs))

    @solve.def_vmap
    def over_batch(size: int, batched: Any, inputs: Inputs) -> tuple[Solved, Any]:
        outputs = _batch_solver(plan, batched[0], size)(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def whole_run(inputs: Inputs) -> Result:
        return with_derivatives(plan.loop, inputs, solve(jax.lax.stop_gradient(inputs)))

    return jax.jit(whole_run)


def _batch_solver(plan: Plan, batched: Inputs, size: int) -> Callable[[Inputs], Solved]:
    """On Explicit axes, each device solves its own share. A further vmap lengthens the batch."""

    @jax.custom_batching.custom_vmap
    def solve(inputs: Inputs) -> Solved:
        specs = jax.tree.map(lambda flag, leaf: jax.typeof(leaf).sharding if flag else None, batched, inputs)
        split = [sharding for sharding in jax.tree.leaves(specs) if sharding.spec[0] is not None]
        if not split:
            return _many(plan, Batch(inputs, batched, size))
        mesh, along = split[0].mesh, PartitionSpec(split[0].spec[0])
        specs = jax.tree.map(lambda flag: along if flag else PartitionSpec(), batched)
        rows = jax.NamedSharding(mesh, along)
        inputs = jax.tree.map(lambda flag, leaf: jax.reshard(leaf, rows) if flag else leaf, batched, inputs)
        on_each = jax.shard_map(
            lambda inputs: _many(plan, Batch(inputs, batched, rows.shard_shape((size,))[0])),
            mesh=mesh,
            in_specs=(specs,),
            out_specs=along,
            check_vma=False,
        )
        return on_each(inputs)

    @solve.def_vmap
    def over_batch(outer: int, again: Any, inputs: Inputs) -> tuple[Solved, Any]:
        flat = jax.tree.map(functools.partial(merged, sizes=(outer, size)), inputs, again[0], batched)
        either = jax.tree.map(lambda a, b: a or b, batched, again[0])
        outputs = _batch_solver(plan, either, outer * size)(flat)
        outputs = jax.tree.map(lambda leaf: leaf.reshape(outer, size, *leaf.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return solve


def _many(plan: Plan, batch: Batch) -> Solved:
    """XLA cannot see into a kernel, and so could not split its batch over devices."""
    check_batch(plan.loop, batch.inputs, batch.size)
    kernel = _kernel(plan, batch) if plan.insists or not may_be_split(plan.loop) else None
    return _by_kernel(plan, kernel, batch) if kernel else plan.engine.solve(batch)


def _kernel(plan: Plan, batch: Batch) -> Kernel | None:
    return kernel_for(plan.loop, plan.kernel, batch, plan.insists) if batch.size >= plan.fewest else None


def _by_kernel(plan: Plan, kernel: Kernel, batch: Batch) -> Solved:
    """XLA searches further for the members that an opening leaves open."""
    solved = kernel.solve(batch)
    solved, spent = solved._replace(spent=None), solved.spent
    if spent is None or not batch.size:
        return solved
    is_open, size, width = solved.result.status == OPEN, batch.size, min(batch.size, XLA_BLOCK)
    members = jnp.nonzero(is_open, size=size + -size % width, fill_value=size)[0].reshape(-1, width)

    def some(number: jax.Array, solved: Solved) -> Solved:
        places = members[number]
        inputs, batched, _ = batch.after(spent).rows(jnp.minimum(places, size - 1))
        cause = jnp.where(places < size, inputs.cause, np.int32(Cause.BAD_BOX))  # the padding takes no steps
        found = plan.engine.solve(Batch(inputs._replace(cause=cause), batched._replace(cause=True), width))
        return jax.tree.map(lambda every, new: every.at[places].set(new, mode="drop"), solved, found)

    return jax.lax.fori_loop(0, -(-is_open.sum() // width), some, solved)
