"""The kernel engine: a member's search as machine code, with a member in each vector lane.

Each step is one launch, for the members that still run. So a slow member holds up its neighbours for one
round at most, and all are at the same step, whose design and the model's curves there are one table.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, take
from jaxfr._src.compiler.batch import Function, mapped
from jaxfr._src.engines.engine import Batch
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.evaluator import AtPoint, Evaluator, Given
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS, Model
from jaxfr._src.jaxprs import Unreadable, abstract
from jaxfr._src.results.result import History, Result
from jaxfr._src.run.finish import Solved, bare, finish
from jaxfr._src.run.loop import Call, Inputs, Loop, Run, Spent
from jaxfr._src.solver import State
from jaxfr._src.trees import PyTree

REFUSAL = "engine='kernel' cannot compile this search: {}. Leave engine as 'auto'."


@dataclasses.dataclass(frozen=True)
class OnePoint(Evaluator):
    """Inside a kernel, whose vectors run across members. One trace serves every place that evaluates."""

    has_lapack = False

    def at_once(self, model: Model, passes: int) -> int:
        return 1

    def spare_copies(self, model: Model, left: Array) -> int:
        return 1

    def apply(self, at_point: AtPoint, given: Given, points: Array) -> Any:
        return take(self.at(at_point, given, points[0], 1), None)

    def at(self, at_point: AtPoint, given: Given, x: Array, copies: int) -> Any:
        return pointwise.traced_once(at_point, given.model)(*given[1:], x)

    def columns(self, given: Given, points: Array) -> pointwise.Found:
        found = self.apply(pointwise.errors, given, points)
        return found._replace(nearby=(points, jnp.full_like(found.score, np.inf)))


@dataclasses.dataclass(frozen=True)
class Rows(Evaluator):
    """For a solver whose step is all in `Objective.map`: a kernel runs the rows, and XLA the rest."""

    insists: bool = False

    def divisible(self) -> Evaluator:
        return self if self.insists else self.as_kind(Evaluator)

    def map(self, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        try:
            return mapped(function, rows)
        except Unreadable as cause:
            if self.insists:
                raise ValueError(REFUSAL.format(cause)) from None
            return super().map(function, rows)


class Kernel:
    """A loop's functions of one member, for inputs like these. It raises `Unreadable`.

    They see only the latest entry of the history, so that XLA can drop the rest if nobody wants it.
    """

    def __init__(self, loop: Loop, own: Loop, inputs: Inputs) -> None:
        """It runs its `own` loop, and gives results of the shapes that `loop` would."""
        Function(lambda inputs: loop.model(inputs.box.lower, inputs.data, None), inputs)  # to fail soon
        self._usual, self._loop = loop, own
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

    def solve(self, batch: Batch) -> Solved:
        inputs, batched, everyone = *batch[:2], np.ones(batch.size, bool)
        runs, running = self._start(everyone, (batched,), inputs)
        runs = runs._replace(history=jax.vmap(History.of)(runs.state.tally))

        def take_step(carry: Any) -> Any:
            now, number = carry
            return self._step(now[1], (True, batched, False), now, inputs, number), number + 1

        first = (runs, running), np.int32(1)
        (runs, _), _ = jax.lax.while_loop(lambda carry: carry[0][1].any(), take_step, first)
        endings = self._ending(everyone, (batched, True), inputs, runs)
        if self._finish is None:
            results, _ = jax.vmap(functools.partial(finish, self._usual), (batch.axes, 0))(inputs, endings)
        else:
            results, _ = self._finish(everyone, (batched, True), inputs, endings)
        spent = Spent(runs.state.tally, runs.nit, runs.history, runs.kept, runs.periodic)
        results = jax.vmap(self._with_search)(results, runs)
        return Solved(results, endings, None, spent if self._loop.opens else None)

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


def kernel_for(loop: Loop, own: Loop | None, batch: Batch, insists: bool) -> Kernel | None:
    """None if it cannot be had, unless the caller insists."""
    if own is None:
        return None

    def one_member(is_batched: bool, leaf: Any) -> jax.ShapeDtypeStruct:
        kind = abstract(leaf)
        return jax.ShapeDtypeStruct(kind.shape[is_batched:], kind.dtype, weak_type=kind.weak_type)

    leaves, structure = jax.tree.flatten(jax.tree.map(one_member, batch.batched, batch.inputs))
    found = _kernel(loop, own, structure, tuple(leaves), jax.sharding.get_abstract_mesh())
    if isinstance(found, str) and insists:
        raise ValueError(REFUSAL.format(found))
    return None if isinstance(found, str) else found


@functools.lru_cache(CACHED_FUNCTIONS)
def _kernel(loop: Loop, own: Loop, structure: Any, leaves: tuple[Any, ...], mesh: Any) -> Kernel | str:
    try:
        return Kernel(loop, own, structure.unflatten(leaves))
    except Unreadable as cause:
        return str(cause)
