"""The kernel engine: a member's search as machine code, with a member in each vector lane.

Each step is one launch, for the members that still run. So a slow member holds up its neighbours for one
round at most, and all are at the same step, whose design and the model's curves there are one table.
"""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.calling.reuse import abstract
from jaxfr._src.compiler.batch import Function
from jaxfr._src.engine.model import CACHED_FUNCTIONS
from jaxfr._src.engine.rows import REFUSAL
from jaxfr._src.io.result import History, Result
from jaxfr._src.jaxprs import Unreadable
from jaxfr._src.run.batch import axes_of
from jaxfr._src.run.finish import Solved, bare, finish
from jaxfr._src.run.loop import Call, Inputs, Loop, Run, Spent
from jaxfr._src.solver import State


class Kernel:
    """A loop's functions of one member, for inputs like these. It raises `Unreadable`.

    They see only the latest entry of the history, so that XLA can drop the rest if nobody wants it.
    """

    def __init__(self, loop: Loop, inputs: Inputs) -> None:
        Function(lambda inputs: loop.model(inputs.box.lower, inputs.data, None), inputs)  # to fail soon
        self._usual, self._loop = loop, dataclasses.replace(loop, solver_static=loop.in_kernel, serial=True)
        self.hands_on = loop.hands_on
        self._start = Function(self._started, inputs)
        run, running = self._start.results
        run = run._replace(history=jax.eval_shape(History.of, run.state.tally))
        self._step = Function(self._stepped, (run, running), inputs, np.int32(0), in_place=True)
        self._ending = Function(lambda inputs, run: bare(Call(self._loop, inputs).ending(run)), inputs, run)
        self._finish = None
        with contextlib.suppress(Unreadable):  # as the refits for intervals are, which XLA then makes
            self._finish = Function(functools.partial(finish, self._loop), inputs, self._ending.results)
        self._like: State = jax.eval_shape(lambda inputs: Call(loop, inputs).first_state(), inputs)

    def _started(self, inputs: Inputs) -> tuple[Run, jax.Array]:
        call = Call(self._loop, inputs)
        run = call.start()
        return run._replace(history=None), call.goes_on(run)  # type: ignore[arg-type]

    def _stepped(self, now: Any, inputs: Inputs, number: jax.Array) -> tuple[Run, jax.Array]:
        call = Call(self._loop, inputs)
        run = call.step(now[0], number)
        return run, call.goes_on(run)

    def solve(self, batched: Inputs, inputs: Inputs, size: int) -> tuple[Solved, Spent]:
        """A batch, whose `batched` leaves have a row for each member."""
        everyone = np.ones(size, bool)
        runs, running = self._start(everyone, (batched,), inputs)
        runs = runs._replace(history=jax.vmap(History.of)(runs.state.tally))

        def take_step(carry: Any) -> Any:
            now, number = carry
            return self._step(now[1], (True, batched, False), now, inputs, number), number + 1

        first = (runs, running), np.int32(1)
        (runs, _), _ = jax.lax.while_loop(lambda carry: carry[0][1].any(), take_step, first)
        endings = self._ending(everyone, (batched, True), inputs, runs)
        if self._finish is None:
            results, _ = jax.vmap(functools.partial(finish, self._usual), (axes_of(batched), 0))(
                inputs, endings
            )
        else:
            results, _ = self._finish(everyone, (batched, True), inputs, endings)
        spent = Spent(runs.state.tally, runs.nit, runs.history, runs.kept, runs.periodic)
        return Solved(jax.vmap(self._with_search)(results, runs), endings, None), spent

    def _with_search(self, result: Result, run: Run) -> Result:
        """The fields that tell of the search, in the shapes that they have under the other engines."""
        state, like, unflatten = run.state, self._like, self._loop.model.layout.unflatten
        x, values = state.minima or (state.population, state.values)
        rows = np.minimum(np.arange(len(like.values)), len(values) - 1)
        return dataclasses.replace(
            result,
            history=run.history.padded(run.kept, state.tally),
            population=unflatten(x[rows]),
            population_fun=jnp.where(np.arange(len(rows)) < len(values), values[rows], np.inf),
            unscanned=None if like.unscanned is None else unflatten(jnp.zeros(x.shape[1], bool)),
            scanned=None if like.scanned is None else jnp.zeros_like(run.nit),
        )


def kernel_for(loop: Loop, batched: Inputs, inputs: Inputs) -> Kernel | None:
    """None if it cannot be had, unless the loop insists."""

    def one_member(is_batched: bool, leaf: Any) -> jax.ShapeDtypeStruct:
        kind = abstract(leaf)
        return jax.ShapeDtypeStruct(kind.shape[is_batched:], kind.dtype, weak_type=kind.weak_type)

    leaves, structure = jax.tree.flatten(jax.tree.map(one_member, batched, inputs))
    found = _kernel(loop, structure, tuple(leaves), jax.sharding.get_abstract_mesh())
    if isinstance(found, str) and loop.insists:
        raise ValueError(REFUSAL.format(found))
    return None if isinstance(found, str) else found


@functools.lru_cache(CACHED_FUNCTIONS)
def _kernel(loop: Loop, structure: Any, leaves: tuple[Any, ...], mesh: Any) -> Kernel | str:
    try:
        return Kernel(loop, structure.unflatten(leaves))
    except Unreadable as cause:
        return str(cause)
