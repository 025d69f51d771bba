"""The loop that drives every solver, with all its stopping tests. Everything here is traceable."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfr._src.engine.keys import typed_key
from jaxfr._src.engine.model import Data, Model
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.io.result import History, Minima, Result
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.causes import Cause
from jaxfr._src.problem.feasibility import feasible_only
from jaxfr._src.solver import Solver, State, Status
from jaxfr._src.trees import combine, when

MOST_EVALS = 2**31 - 1  # counts are int32


class Inputs(NamedTuple):
    """The part of a call that can change without a new compilation."""

    box: Box
    data: Data
    rates: list[Any]  # the solver's numbers
    key: Any  # the two words of a key
    max_evals: Any
    target: Any
    cause: Any  # an int32 `Cause`, from the checks that were made on traced input before the run


class Run(NamedTuple):
    """All that is needed to carry a run on."""

    state: State
    nit: jax.Array
    history: History
    kept: jax.Array  # how many entries of the history are final
    draw: jax.Array  # which noise draw is in force


class Ending(NamedTuple):
    result: Result
    draw: jax.Array


@dataclasses.dataclass(frozen=True)
class Loop:
    """The part of a call that is compiled in, and the functions that run it."""

    model: Model
    solver_static: Hashable
    chunk_size: int | None
    mesh: Mesh | None
    opening: bool = False  # take only the steps that the solver's `_opening` covers

    @property
    def final_evals(self) -> int:
        """The evaluations at the best point that give its multipliers, and a fit's uncertainties."""
        each = 2 * self.model.layout.size + 1 if self.model.differences else 1
        return each * (self.model.constrained + (self.model.parts.squares is not None))

    @property
    def reserve(self) -> int:
        """What the budget must hold beyond a solver's next step."""
        return self.final_evals + self.model.stochastic

    def solver(self, inputs: Inputs) -> Solver:
        dtype = self.model.layout.dtype
        rates = [
            jnp.asarray(rate, dtype) if jnp.issubdtype(jax.typeof(rate).dtype, jnp.floating) else rate
            for rate in inputs.rates
        ]
        solver = combine(rates, self.solver_static)
        return solver._opening() if self.opening else solver

    def noise(self, inputs: Inputs, draw: Any) -> jax.Array | None:
        """The key that fun gets. Draws count down from the top, so they never meet a step's key."""
        return jax.random.fold_in(typed_key(inputs.key), ~jnp.uint32(draw)) if self.model.stochastic else None

    def objective(self, inputs: Inputs, draw: Any = 0) -> Objective:
        noise = self.noise(inputs, draw)
        axes, devices = (tuple(self.mesh.axis_names), self.mesh.size) if self.mesh else ((), 1)
        box = inputs.box.closed()
        return Objective(box, inputs.data, noise, inputs.target, self.model, self.chunk_size, axes, devices)

    def start(self, inputs: Inputs) -> Run:
        return self._on_mesh(self._start)(inputs)

    def advance(self, inputs: Inputs, run: Run, until: Any) -> tuple[Run, Result]:
        """Step until the run ends or `nit` reaches `until`."""
        return self._on_mesh(self._advance)(inputs, run, until)

    def solve(self, inputs: Inputs) -> Ending:
        return self.ending(inputs, self.advance(inputs, self.start(inputs), np.int32(MOST_EVALS))[0])

    def step(self, inputs: Inputs, run: Run, number: jax.Array) -> Run:
        """Take step `number`, which is `run.nit` + 1. A batch passes one number for all its members."""
        return self._on_mesh(self._step)(inputs, run, number)

    def has_opening(self, inputs: Inputs) -> bool:
        return hasattr(combine(inputs.rates, self.solver_static), "_opening")

    def is_opening(self, inputs: Inputs, run: Run) -> Any:
        return self.has_opening(inputs) and combine(inputs.rates, self.solver_static)._is_opening(run.state)

    def goes_on(self, inputs: Inputs, run: Run) -> jax.Array:
        covered = self.is_opening(inputs, run) if self.opening else True
        return (_cause(inputs) == Cause.NONE) & covered & (self._status(inputs, run) == Status.RUNNING)

    def ending(self, inputs: Inputs, run: Run) -> Ending:
        return Ending(self._result(inputs, run), run.draw)

    def _on_mesh(self, function: Any) -> Any:
        """Every device holds the whole state; `Objective` shares out the evaluations."""
        if self.mesh is None:
            return function
        whole = PartitionSpec()
        return jax.shard_map(function, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False)

    def _start(self, inputs: Inputs) -> Run:
        state = _settled(self.solver(inputs).init(self.objective(inputs), _step_key(inputs, 0)))
        zero = jnp.zeros((), jnp.int32)
        return Run(state, zero, History.of(state.tally), zero, zero)

    def _advance(self, inputs: Inputs, run: Run, until: jax.Array) -> tuple[Run, Result]:
        run = jax.lax.while_loop(
            lambda run: (run.nit < until) & self.goes_on(inputs, run),
            lambda run: self._step(inputs, run, run.nit + 1),
            run,
        )
        return run, self.ending(inputs, run).result

    def _step(self, inputs: Inputs, run: Run, number: jax.Array) -> Run:
        key = _step_key(inputs, number)
        state = _settled(self.solver(inputs).step(self.objective(inputs, run.draw), run.state, key))
        tally, draw = state.tally, run.draw
        if self.model.stochastic:
            tally, draw = when(
                jnp.logical_not(state.keep_noise), lambda now: self._redraw(inputs, *now), (tally, draw)
            )
        return Run(state._replace(tally=tally), run.nit + 1, *run.history.record(run.kept, tally), draw)

    def _redraw(self, inputs: Inputs, tally: Tally, draw: jax.Array) -> tuple[Tally, jax.Array]:
        """Take new noise, and make the best point earn its place under it."""
        tally = tally._replace(fun=jnp.full_like(tally.fun, jnp.inf))
        objective = self.objective(inputs, draw + 1)
        evaluate = objective._linearised if self.model.constrained else objective.values
        return evaluate(tally, tally.x[None])[0], draw + 1

    def _status(self, inputs: Inputs, run: Run) -> jax.Array:
        objective, state = self.objective(inputs), run.state
        needed = self.solver(inputs).evals(objective, state) + self.reserve
        spent = needed > inputs.max_evals - state.tally.nfev
        status = jnp.where(
            spent & (state.status == Status.RUNNING), jnp.int32(Status.MAX_EVALS), state.status
        )
        return jnp.where(objective.reached_target(state.tally), jnp.int32(Status.TARGET), status)

    def _verdict(self, inputs: Inputs, run: Run, value: jax.Array) -> jax.Array:
        """The status, corrected for endings that only look like success."""
        status, tally = self._status(inputs, run), run.state.tally
        ended = status != Status.RUNNING
        for applies, code in (
            ((status == Status.CONVERGED) & inputs.box.ran_away(tally.x), Status.UNBOUNDED),
            (ended & ~jnp.isfinite(self._shown(tally.fun)), Status.INFEASIBLE),
            (ended & ~jnp.isfinite(value), Status.NO_FINITE_VALUE),
            ((ended & (tally.nfev == 0)) | (_cause(inputs) != Cause.NONE), Status.BAD_INPUT),
        ):
            status = jnp.where(applies, jnp.int32(code), status)
        return status

    def _shown(self, scores: jax.Array) -> jax.Array:
        return feasible_only(scores) if self.model.constrained else scores

    def _result(self, inputs: Inputs, run: Run) -> Result:
        state, tally, unflatten = run.state, run.state.tally, self.model.layout.unflatten
        aux, value, violation = tally.aux, tally.fun, jnp.zeros_like(tally.fun)
        if self.model.constrained:
            aux, outputs, violation = tally.aux
            value = jnp.where(jnp.isfinite(outputs[0]), outputs[0], jnp.inf)
        status, found = self._verdict(inputs, run, value), jnp.isfinite(self._shown(tally.fun))
        minima = None
        if state.minima is not None:
            values = self._shown(state.minima[1])
            minima = Minima(
                unflatten(state.minima[0]), values, jnp.sum(jnp.isfinite(values), dtype=jnp.int32)
            )
        confirmations = 1 if state.confirmations is None else jnp.maximum(state.confirmations, 1)
        cause = _cause(inputs)
        never_ran = (status == Status.BAD_INPUT) & (cause == Cause.NONE)
        return Result(
            x=unflatten(tally.x),
            fun=value,
            success=(status == Status.CONVERGED) | (status == Status.TARGET),
            status=status,
            nit=run.nit,
            nfev=tally.nfev,
            njev=tally.njev,
            bad_grads=tally.bad_grads,
            aux=aux,
            population=unflatten(inputs.box.rounded(state.population)),
            population_fun=self._shown(state.values),
            history=run.history._replace(fun=self._shown(run.history.fun)),
            minima=minima,
            confirmations=jnp.where(found, confirmations, 0).astype(jnp.int32),
            against_wall=found & (False if state.against_wall is None else state.against_wall),
            violation=violation,
            cause=jnp.where(never_ran, np.int32(Cause.SMALL_BUDGET), cause),
        )


def _cause(inputs: Inputs) -> jax.Array:
    """Why the run cannot start, if it cannot. A bad box comes first, since other checks count on it."""
    cause = jnp.where(jnp.isnan(inputs.target), np.int32(Cause.NAN_TARGET), inputs.cause)
    return jnp.where(inputs.box.is_valid(), cause, np.int32(Cause.BAD_BOX))


def _step_key(inputs: Inputs, step: Any) -> jax.Array:
    return jax.random.fold_in(typed_key(inputs.key), step)


def _settled(state: State) -> State:
    """Give every leaf a firm dtype, so that the first and later slices share one program."""
    state = state._replace(status=jnp.asarray(state.status, jnp.int32))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jax.typeof(leaf).dtype), state)
