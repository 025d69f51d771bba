"""The run of a stochastic function: a search on a few draws, a finish on all, and a value from fresh ones."""

import dataclasses
import math
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, constant
from jaxfr._src.dispatch.solve import solve
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.noise.draws import Draws, averaged
from jaxfr._src.noise.fresh import with_fresh_value
from jaxfr._src.noise.hidden import checked_for_noise
from jaxfr._src.noise.totals import in_calls
from jaxfr._src.problem.layout import as_rows
from jaxfr._src.results.result import Result
from jaxfr._src.run.epilogue import Epilogue
from jaxfr._src.run.loop import MOST_EVALS, Inputs, Loop
from jaxfr._src.run.slices import Watch
from jaxfr._src.settings import SmallBudget, is_rate, whole_number
from jaxfr._src.small_budget.solver import Frugal
from jaxfr._src.solver import State, Status, trait
from jaxfr._src.trees import combine, is_traced, partition

FEW = (
    16  # draws for the search, or the root of `samples` if that is more: enough to show where the basins lie
)
SAMPLES = 256  # by default: the noise then moves the minimum by a sixteenth of what one draw does,
POINTS = 50  # unless a budget would not hold this many gradients for each coordinate, and for one more
MOST_SAMPLES = 2**22  # nfev is an int32, and must count some hundreds of points
FINISHING_POINTS = 40  # and two for each coordinate: what a budget keeps for the finish, up to half of it
# After these the solver has not ended the run, so the loop may not have taken a new draw.
_CUT_SHORT = Status.TARGET, Status.MAX_EVALS, Status.MAX_ITER, Status.CALLBACK, Status.MAX_SECONDS


@dataclasses.dataclass(frozen=True)
class _Finish(Frugal):
    """Descents from the minima of the search, as far as the budget goes."""

    def evals(self, objective: Objective, state: State | None) -> int:
        return self.evals_per_step(objective)


def checked_samples(samples: Any, stochastic: bool) -> int | None:
    if samples is None:
        return None
    if not stochastic:
        raise ValueError("samples averages the draws of a stochastic function. Pass stochastic=True as well.")
    return whole_number("samples", samples, most=MOST_SAMPLES)


def _default_samples(loop: Loop, inputs: Inputs) -> int:
    """The paper's solvers take a new draw at every step. So does a loss whose draws cannot be averaged."""
    if not trait(combine(inputs.rates, loop.solver_static), "portable") or loop.model.reweighted:
        return 1
    points = POINTS * (loop.model.layout.size + 1) * loop.model.evals_per_gradient
    return SAMPLES if is_traced(inputs.max_evals) else int(np.clip(inputs.max_evals // points, 1, SAMPLES))


def solve_over(samples: int | None, loop: Loop, inputs: Inputs, watch: Watch, engine: str) -> Result:
    """`solve`, for the mean of so many draws if the function is stochastic."""
    if not loop.model.stochastic:
        return checked_for_noise(loop, inputs, lambda inputs: solve(loop, inputs, watch, engine))
    if (samples := samples or _default_samples(loop, inputs)) == 1:
        result = solve(loop, inputs, watch, engine)
        nfev, max_evals, status = _concrete(result.nfev, inputs.max_evals, result.status)
        due = (status == np.array(_CUT_SHORT, np.int32)).any() & (nfev < max_evals)
    elif loop.model.reweighted:
        raise ValueError(
            "samples cannot be used with a robust or Poisson loss. Average the draws inside the model."
        )
    else:
        result, due = _minimum_of_mean(samples, loop, inputs, watch, engine), np.True_
    return with_fresh_value(Draws(loop.model, samples, loop.evaluator.chunk_size))(
        result, inputs.data, inputs.key, due
    )


def _minimum_of_mean(samples: int, loop: Loop, inputs: Inputs, watch: Watch, engine: str) -> Result:
    few, began = min(max(FEW, math.isqrt(samples)), samples), time.monotonic()
    (budget,), objective = _concrete(inputs.max_evals), loop.sizing(inputs)
    budget = budget - samples  # the fresh draws
    if few == samples:
        try:
            return _stage(samples, loop, inputs, watch, engine, budget // samples)
        except SmallBudget as error:
            raise SmallBudget(int(inputs.max_evals), (error.least + 1) * samples) from None

    each = objective.evals_per_gradient
    least = min((each + loop.reserve(objective)) * samples, MOST_EVALS // 2)
    wanted = min((FINISHING_POINTS + 2 * objective.n) * each * samples, MOST_EVALS)
    spare = budget - least
    searching = dataclasses.replace(loop, epilogue=Epilogue()), constant(inputs)
    try:
        rough = _stage(few, *searching, watch, engine, (spare - (spare // 2).clip(0, wanted)) // few)
    except SmallBudget as error:
        raise SmallBudget(int(inputs.max_evals), samples + least + 2 * error.least * few) from None

    keep = 1 if rough.minima is None else len(rough.minima.fun)
    # If the budget has cut a global search short, what the finish leaves goes to further descents.
    patience = ((_concrete(rough.status)[0] == Status.MAX_EVALS) & (rough.local is None)).astype(np.float32)
    rates, static = partition(_Finish("quasi-newton", patience, keep=keep, local=True), is_rate)
    finishing = (
        dataclasses.replace(loop, solver_static=static),
        _from_minima(loop, inputs, rough)._replace(rates=rates),
    )
    budget, spent = _concrete(budget, rough.nfev)
    watch = _carried_on(watch, rough, time.monotonic() - began)
    return _stage(samples, *finishing, watch, engine, (budget - spent) // samples, rough)


def _stage(
    count: int,
    loop: Loop,
    inputs: Inputs,
    watch: Watch,
    engine: str,
    points: Array,
    before: Result | None = None,
) -> Result:
    """A run on the mean of `count` draws, with a budget of so many `points`. Its result counts calls."""
    closed_over, numbers = inputs.data
    model = averaged(Draws(loop.model, count, loop.evaluator.chunk_size), len(closed_over))
    unlimited = not is_traced(inputs.max_evals) and inputs.max_evals == MOST_EVALS
    inputs = inputs._replace(
        data=(closed_over, [*numbers, inputs.key]),
        max_evals=inputs.max_evals if unlimited else points.clip(0).astype(np.int32),
    )

    if callback := watch.callback:
        watch = dataclasses.replace(
            watch, callback=lambda result: callback(in_calls(result, count, 0, before))
        )
    return in_calls(
        solve(dataclasses.replace(loop, model=model), inputs, watch, engine), count, model.probed, before
    )


def _from_minima(loop: Loop, inputs: Inputs, rough: Result) -> Inputs:
    """The best point becomes the guess, and the other minima the starts."""
    x, minima = _concrete(rough.x, rough.minima)
    xp = jnp if is_traced((x, minima)) else np
    guess, starts = loop.model.layout.flatten(x, xp), None
    if minima is not None:
        rows = as_rows(minima.x, xp)
        starts = xp.where(((minima.fun < np.inf) & (rows != guess).any(1))[:, None], rows, np.nan)
    return inputs._replace(box=inputs.box._replace(guess=guess, starts=starts))


def _carried_on(watch: Watch, rough: Result, seconds: float) -> Watch:
    """The finish has the time that is left, and a file of its own for each point that the search reaches."""
    if not watch.asked_for():
        return watch
    if rough.status in (Status.CALLBACK, Status.MAX_SECONDS):
        return Watch(max_seconds=0)  # one point, for the error bars and multipliers
    return dataclasses.replace(
        watch,
        max_seconds=None if watch.max_seconds is None else max(watch.max_seconds - seconds, 0),
        checkpoint=watch.checkpoint and f"{os.fspath(watch.checkpoint)}.finish-{rough.nit}",
    )


def _concrete(*trees: Any) -> Any:
    """In NumPy where they are concrete, so that no operation on them compiles."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), trees)
