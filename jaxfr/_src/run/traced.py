"""A whole run as one jitted function, in a kernel if it can be, and else under XLA."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.model import CACHED_FUNCTIONS
from jaxfr._src.io.result import Result
from jaxfr._src.portable.arrays import take
from jaxfr._src.problem.causes import Cause
from jaxfr._src.run.batch import all_shared, axes_of, batchable, in_blocks, may_be_split, rows_of
from jaxfr._src.run.engines import is_small
from jaxfr._src.run.finish import Solved, with_derivatives
from jaxfr._src.run.kernel import kernel_for
from jaxfr._src.run.loop import Call, Inputs, Loop, Spent
from jaxfr._src.run.program import check_batch
from jaxfr._src.search.opening import OPEN

HANDED_ON = 256  # members at once: several of XLA's blocks, so that those stay full


@functools.lru_cache(CACHED_FUNCTIONS)
def traced_solve(loop: Loop) -> Callable[[Inputs], Result]:
    """Derivatives never enter the loop."""
    solve = batchable(functools.partial(_one, loop), functools.partial(_many, loop))

    def whole_run(inputs: Inputs) -> Result:
        return with_derivatives(loop, inputs, *solve(jax.lax.stop_gradient(inputs)))

    return jax.jit(whole_run)


def suits_a_kernel(loop: Loop, members: int) -> bool:
    return loop.in_kernel is not None and (loop.insists or is_small(loop.model, members))


def by_xla(loop: Loop, batched: Inputs, inputs: Inputs, whole: bool = False) -> Solved:
    endings = in_blocks(loop, batched, inputs, whole)
    return jax.vmap(functools.partial(Solved.of, loop), (axes_of(batched), 0))(inputs, endings)


def with_spent(batched: Inputs, inputs: Inputs, spent: Spent) -> tuple[Inputs, Inputs]:
    """The same batch, to be searched again from where an opening has left it."""
    return batched._replace(before=jax.tree.map(lambda _: True, spent)), inputs._replace(before=spent)


def _one(loop: Loop, inputs: Inputs) -> Solved:
    """An opening alone would only add to the time that XLA takes to compile the rest."""
    shared = all_shared(inputs)
    if suits_a_kernel(loop, 1) and (loop.insists or not loop.hands_on) and kernel_for(loop, shared, inputs):
        return take(_many(loop, shared, inputs, 1, False), 0)
    return Solved.of(loop, inputs, loop.bound(Call.solve)(inputs))


def _many(loop: Loop, batched: Inputs, inputs: Inputs, size: int, split: bool = True) -> Solved:
    """XLA cannot see into a kernel, and so could not `split` its batch over devices."""
    check_batch(loop, inputs, size)
    whole = split and may_be_split(loop)
    wanted = suits_a_kernel(loop, size) and (loop.insists or not whole)
    if (kernel := kernel_for(loop, batched, inputs) if wanted else None) is None:
        return by_xla(loop, batched, inputs, whole)
    solved, spent = kernel.solve(batched, inputs, size)
    return _handed_on(loop, *with_spent(batched, inputs, spent), solved) if loop.hands_on and size else solved


def _handed_on(loop: Loop, batched: Inputs, inputs: Inputs, solved: Solved) -> Solved:
    """XLA searches further for the members that the opening has left open."""
    is_open = solved.result.status == OPEN
    size, width = len(is_open), min(len(is_open), HANDED_ON)
    members = jnp.nonzero(is_open, size=size + -size % width, fill_value=size)[0].reshape(-1, width)

    def some(number: jax.Array, solved: Solved) -> Any:
        places = members[number]
        mine = rows_of(batched, inputs, jnp.minimum(places, size - 1))
        mine = mine._replace(cause=jnp.where(places < size, mine.cause, np.int32(Cause.BAD_BOX)))  # no steps
        found = by_xla(loop, batched._replace(cause=True), mine)
        return jax.tree.map(lambda every, new: every.at[places].set(new, mode="drop"), solved, found)

    return jax.lax.fori_loop(0, -(-is_open.sum() // width), some, solved)
