"""The loop that drives every solver, with all its stopping tests. It runs in the namespace of its inputs."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfr._src.arrays.portable import Array, finite_or, namespace, possibly, when, while_loop
from jaxfr._src.evaluation.evaluator import Evaluator
from jaxfr._src.evaluation.keys import folded, typed_key
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.causes import Cause
from jaxfr._src.problem.feasibility import feasible_only
from jaxfr._src.results.result import History, Minima, Result
from jaxfr._src.run.epilogue import Epilogue
from jaxfr._src.search import periods
from jaxfr._src.solver import Solver, State, Status, trait
from jaxfr._src.trees import combine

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
    before: "Spent | None" = None  # by an opening that has handed the run on


class Spent(NamedTuple):
    """What a run has found and counted, whatever its solver."""

    tally: Tally
    nit: Array
    history: History
    kept: Array
    periodic: Any


class Run(NamedTuple):
    """All that is needed to carry a run on, under any engine."""

    state: State
    nit: Array
    history: History
    kept: Array  # how many entries of the history are final
    draw: Array  # which noise draw is in force
    periodic: Any = None  # the coordinates that wrap, if the run has looked for them


Advance = Callable[[Run, int], tuple[Run, Result]]  # steps a run until it ends, or reaches that `nit`


class Ending(NamedTuple):
    result: Result
    x: Array  # its best point, flat
    draw: Array
    periodic: Any

    @staticmethod
    def of(run: Run, result: Result) -> "Ending":
        return Ending(result, run.state.tally.x, run.draw, run.periodic)


@dataclasses.dataclass(frozen=True)
class Loop:
    """The part of a call that is compiled in."""

    model: Model
    solver_static: Hashable
    evaluator: Evaluator
    mesh: Mesh | None
    epilogue: Epilogue = Epilogue()
    finds_periods: bool = False
    opens: bool = False  # whether its solver may leave a run open, for another to carry on

    def evaluated_by(self, kind: type[Evaluator], **changes: Any) -> "Loop":
        return dataclasses.replace(self, evaluator=self.evaluator.as_kind(kind, **changes))

    def reserve(self, objective: Objective) -> int:
        """What the budget must hold beyond a solver's next step: a new draw, a probe, and the run's end."""
        model = self.model
        multipliers = model.constrained * model.evals_per_gradient
        return model.stochastic + model.probed + multipliers + self.epilogue.evals(objective)

    def opening(self, objective: Objective, solver: Solver) -> int:
        """The evaluations before a solver's first step."""
        starts = None if trait(solver, "tries_starts") else objective.box.starts
        return self.finds_periods * periods.evals(objective) + (0 if starts is None else len(starts))

    def solver(self, inputs: Inputs) -> Solver:
        def cast(rate: Any) -> Any:
            rate = inputs.box.xp.asarray(rate)
            return rate.astype(self.model.layout.dtype) if rate.dtype.kind == "f" else rate

        return combine(list(map(cast, inputs.rates)), self.solver_static)

    def noise(self, inputs: Inputs, draw: Any) -> Any:
        return self.evaluator.noise(inputs.key, draw) if self.model.stochastic else None

    def objective(self, inputs: Inputs, draw: Any = 0) -> Objective:
        objective = dataclasses.replace(
            self.sizing(inputs), box=inputs.box.closed(), noise=self.noise(inputs, draw)
        )
        return objective.in_blocks_of(trait(self.solver(inputs), "width")(objective))

    def sizing(self, inputs: Inputs) -> Objective:
        """An objective that is never evaluated, by which a solver can choose its sizes at no cost."""
        known = namespace(inputs.max_evals) is np and inputs.max_evals < MOST_EVALS
        budget = int(inputs.max_evals) if known else None
        return Objective(inputs.box, inputs.data, None, inputs.target, self.model, self.evaluator, budget)

    def bound(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """A method of `Call` as a function of the inputs and its arguments.

        On a mesh every device holds the whole state, and `Objective` shares out the evaluations.
        """

        def function(inputs: Inputs, *arguments: Any) -> Any:
            return method(Call(self, inputs), *arguments)

        if self.mesh is None:
            return function
        whole = PartitionSpec()
        return jax.shard_map(function, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False)


def wrapped(objective: Objective, periodic: Any) -> Objective:
    """The objective in whose box these coordinates wrap."""
    if periodic is None or not possibly(periodic):
        return objective
    return dataclasses.replace(objective, box=objective.box._replace(periodic=periodic).closed())


class Call:
    """A loop and its inputs."""

    def __init__(self, loop: Loop, inputs: Inputs) -> None:
        self.loop, self.inputs, self.xp = loop, inputs, inputs.box.xp
        self.solver, self.objective = loop.solver(inputs), loop.objective(inputs)
        self.reserve = loop.reserve(self.objective)
        # Why the run cannot start, if it cannot. A bad box comes first, since other checks count on it.
        cause = self.xp.where(self.xp.isnan(inputs.target), np.int32(Cause.NAN_TARGET), inputs.cause)
        self.cause = self.xp.where(inputs.box.is_valid(), cause, np.int32(Cause.BAD_BOX))

    def first_state(self) -> State:
        return self.solver.init(self.objective, self._key(0))

    def start(self) -> Run:
        """Whatever the solver makes of the user's `starts`, their values count."""
        objective, zero, periodic = self.objective, self.xp.zeros((), np.int32), None
        state = self.first_state()
        if (before := self.inputs.before) is not None:
            state = self._settled(state._replace(tally=before.tally))
            return Run(state, before.nit, before.history, before.kept, zero, before.periodic)
        tally = state.tally
        if (starts := objective.box.starts) is not None and not trait(self.solver, "tries_starts"):
            tally = objective.values(
                tally, self.xp.where(self.xp.isnan(starts), objective.box.guess, starts)
            )[0]
        if self.loop.finds_periods:
            tally, periodic = periods.periods(objective, tally)
        return Run(self._settled(state._replace(tally=tally)), zero, History.of(tally), zero, zero, periodic)

    def advance(self, run: Run, until: Any) -> tuple[Run, Result]:
        """Step until the run ends or `nit` reaches `until`."""
        run = while_loop(
            self.xp,
            lambda run: (run.nit < until) & self.goes_on(run),
            lambda run: self.step(run, run.nit + 1),
            run,
        )
        return run, self.ending(run).result

    def solve(self) -> Ending:
        return Ending.of(*self.advance(self.start(), np.int32(MOST_EVALS)))

    def step(self, run: Run, number: Array) -> Run:
        """Take step `number`, which is `run.nit` + 1. A batch passes one number for all its members."""
        objective = wrapped(self._under(run.draw), run.periodic)
        state = self._settled(self.solver.step(objective, run.state, self._key(number)))
        tally, draw = state.tally, run.draw
        if self.loop.model.stochastic:
            tally, draw = when(
                self.xp.logical_not(state.keep_noise), lambda now: self._redrawn(*now), (tally, draw)
            )
        return Run(
            state._replace(tally=tally), run.nit + 1, *run.history.record(run.kept, tally), draw, run.periodic
        )

    def next_evals(self, run: Run) -> Array:
        return self.solver.evals(self.objective, run.state)

    def goes_on(self, run: Run) -> Array:
        return (self.cause == Cause.NONE) & (self._status(run) == Status.RUNNING)

    def ending(self, run: Run) -> Ending:
        xp, state, tally, unflatten = self.xp, run.state, run.state.tally, self.loop.model.layout.unflatten
        aux, value, violation = tally.aux, tally.fun, xp.zeros_like(tally.fun)
        if self.loop.model.constrained:
            aux, outputs, violation = tally.aux
            value = finite_or(outputs[0], np.inf)
        status, found = self._verdict(run, value), xp.isfinite(self._shown(tally.fun))
        minima = None
        if state.minima is not None:
            values = self._shown(state.minima[1])
            minima = Minima(unflatten(state.minima[0]), values, xp.isfinite(values).sum(dtype=np.int32))
        confirmations = 1 if state.confirmations is None else xp.maximum(state.confirmations, 1)
        history = run.history.padded(run.kept, tally)
        never_ran = (status == Status.BAD_INPUT) & (self.cause == Cause.NONE)
        result = Result(
            x=unflatten(tally.x),
            fun=value,
            success=(status == Status.CONVERGED) | (status == Status.TARGET),
            status=status,
            nit=run.nit,
            nfev=tally.nfev,
            njev=tally.njev,
            bad_grads=tally.bad_grads,
            aux=aux,
            population=unflatten(self.inputs.box.rounded(state.population)),
            population_fun=self._shown(state.values),
            history=history._replace(fun=self._shown(history.fun)),
            minima=minima,
            confirmations=xp.where(found, confirmations, 0).astype(np.int32),
            against_wall=found & (False if state.against_wall is None else state.against_wall),
            violation=violation,
            differences=xp.ones((), bool) if self.loop.model.differences else None,
            local=xp.ones((), bool) if trait(self.solver, "local") else None,
            unscanned=None if state.unscanned is None else unflatten(state.unscanned),
            scanned=state.scanned,
            cause=xp.where(never_ran, np.int32(Cause.SMALL_BUDGET), self.cause),
        )
        return Ending.of(run, result)

    def _key(self, step: Any) -> Array:
        words = folded(self.inputs.key, step)
        return words if trait(self.solver, "portable") else typed_key(words)

    def _under(self, draw: Array) -> Objective:
        if not self.loop.model.stochastic:
            return self.objective
        return dataclasses.replace(self.objective, noise=self.loop.noise(self.inputs, draw))

    def _redrawn(self, tally: Tally, draw: Array) -> tuple[Tally, Array]:
        """Take new noise, and make the best point earn its place under it."""
        tally, objective = tally._replace(fun=self.xp.full_like(tally.fun, np.inf)), self._under(draw + 1)
        evaluate = objective.linearised if objective.constrained else objective.values
        return evaluate(tally, tally.x[None])[0], draw + 1

    def _settled(self, state: State) -> State:
        """Give every leaf a firm dtype, so that the first and later slices share one program."""
        if self.xp is not jnp:
            return state
        state = state._replace(status=jnp.asarray(state.status, jnp.int32))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jax.typeof(leaf).dtype), state)

    def _status(self, run: Run) -> Array:
        xp, state = self.xp, run.state
        left = self.inputs.max_evals - state.tally.nfev
        if wanted := min(self.loop.epilogue.wants(self.objective), MOST_EVALS):
            left = left - xp.minimum(self.inputs.max_evals // 2, wanted) * (run.nit > 0)
        spent = xp.asarray(state.status == Status.RUNNING)
        if possibly(spent):
            spent = spent & (self.next_evals(run) + self.reserve > left)
        status = xp.where(spent, np.int32(Status.MAX_EVALS), state.status)
        return xp.where(self.objective.reached_target(state.tally), np.int32(Status.TARGET), status)

    def _verdict(self, run: Run, value: Array) -> Array:
        """The status, corrected for endings that only look like success."""
        xp, status, tally = self.xp, self._status(run), run.state.tally
        ended = status != Status.RUNNING
        for applies, code in (
            ((status == Status.CONVERGED) & self.inputs.box.ran_away(tally.x, value), Status.UNBOUNDED),
            (ended & ~xp.isfinite(self._shown(tally.fun)), Status.INFEASIBLE),
            (ended & ~xp.isfinite(value), Status.NO_FINITE_VALUE),
            ((ended & (tally.nfev == 0)) | (self.cause != Cause.NONE), Status.BAD_INPUT),
        ):
            status = xp.where(applies, np.int32(code), status)
        return status

    def _shown(self, scores: Array) -> Array:
        return feasible_only(scores) if self.loop.model.constrained else scores
