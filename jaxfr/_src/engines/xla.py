"""The xla engine: the whole run as XLA's own operations. A batch takes each step in lockstep blocks.

Plain vmap would have every member step until the slowest is done. Here each step is taken only by
the members that still run, so an easy one does not pay for a hard one. All are at the same step,
so what they draw from a shared key, and whatever follows from that alone, is computed once a block.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import select, stored, take
from jaxfr._src.engines.engine import Batch
from jaxfr._src.engines.program import Program, program_for
from jaxfr._src.run.finish import Solved
from jaxfr._src.run.loop import MOST_EVALS, Call, Ending, Inputs, Loop, Run
from jaxfr._src.run.processes import on_every_device
from jaxfr._src.solver import trait

# The most members in a block, and the most bytes of their states. A CPU's block stays in its cache.
CPU_BLOCK, CPU_BYTES = 16, 2**20
# Those are for a solver of so many lanes. One with more also has members that run long, in half-empty blocks.
BLOCK_LANES = 4
WIDE_BLOCK, WIDE_BYTES = 4096, 2**28


@dataclasses.dataclass(frozen=True)
class Xla:
    loop: Loop

    def solve(self, batch: Batch) -> Solved:
        endings = _in_blocks(self.loop, batch)
        return jax.vmap(functools.partial(Solved.of, self.loop), (batch.axes, 0))(batch.inputs, endings)

    def begin(self, inputs: Inputs) -> tuple[Program, Inputs]:
        return program_for(self.loop), on_every_device(self.loop.mesh, inputs)


def _in_blocks(loop: Loop, batch: Batch) -> Ending:
    inputs, axes, whole = batch.inputs, batch.axes, may_be_split(loop)
    if whole:
        loop = dataclasses.replace(loop, evaluator=loop.evaluator.divisible())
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
            mine = batch.rows(at).inputs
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
    most, room = (WIDE_BLOCK, WIDE_BYTES) if loop.evaluator.wide else (CPU_BLOCK, CPU_BYTES)
    if not loop.evaluator.wide:
        most //= max(trait(loop.solver(inputs), "width")(loop.sizing(inputs)) // BLOCK_LANES, 1)
    blocks = math.ceil(size / max(min(most, room // max(each, 1)), 1))
    return math.ceil(size / blocks) if size else 0  # so that the last block is not nearly empty


def may_be_split(loop: Loop) -> bool:
    """Auto axes do not show in types, and the compiler can split a batch over them only if it is whole."""
    return (
        jax.device_count(None if loop.evaluator.wide else "cpu") > 1
        and not jax.sharding.get_abstract_mesh().manual_axes
    )
