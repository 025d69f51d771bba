"""What is added to a run's result at its end: its multipliers, and its epilogue."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.arrays.portable import Array, constant, namespace
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.implicit.active import Active, active_set
from jaxfr._src.results.result import Result
from jaxfr._src.run.epilogue import End
from jaxfr._src.run.loop import Ending, Inputs, Loop, Spent, wrapped
from jaxfr._src.solver import Status

# The fields of a result whose sizes are the solver's, and which no epilogue and no derivative needs.
OF_THE_SEARCH = "history", "population", "population_fun", "unscanned", "scanned"


class Solved(NamedTuple):
    """A finished result with no derivatives, and what those would need."""

    result: Result
    ending: Ending
    active: Active | None
    spent: Spent | None = None  # by a search that only opens

    @staticmethod
    def of(loop: Loop, inputs: Inputs, ending: Ending) -> "Solved":
        result, active = finish(loop, inputs, ending)
        return Solved(result, bare(ending), active)


def bare(ending: Ending) -> Ending:
    nothing: dict[str, Any] = dict.fromkeys(OF_THE_SEARCH)
    return ending._replace(result=dataclasses.replace(ending.result, **nothing))


def finish(loop: Loop, inputs: Inputs, ending: Ending) -> tuple[Result, Active | None]:
    """The result with no derivatives, and the constraints that bind."""
    result, active = ending.result, _active(loop, inputs, ending)
    multipliers = None if active is None else inputs.box.xp.where(has_point(result), active.multipliers, 0)
    return completed(loop, inputs, ending, multipliers, active), active


def in_jax(result: Result) -> Result:
    return jax.device_put(result) if namespace(result.status) is np else result


def objective_at_end(loop: Loop, inputs: Inputs, ending: Ending) -> Objective:
    """The search is over, so nothing is spread over a mesh."""
    alone = dataclasses.replace(loop, evaluator=loop.evaluator.on_one_device())
    objective = wrapped(alone.objective(inputs, ending.draw), ending.periodic)
    return dataclasses.replace(objective, box=constant(objective.box))


def _active(loop: Loop, inputs: Inputs, ending: Ending) -> Active | None:
    if not loop.model.constrained:
        return None
    objective = objective_at_end(loop, inputs, ending)
    left = inputs.max_evals - ending.result.nfev - loop.reserve(objective)
    copies = objective.evaluator.spare_copies(loop.model, left) or 1
    found = objective.at(pointwise.linear, ending.x, copies)
    evals = copies * (objective.xp.ones((), np.int32) if found.evals is None else found.evals)

    def guarded() -> Array:
        return objective.at(pointwise.guarded(pointwise.linear), ending.x, copies).derivatives.jacobian[None]

    linear = found.derivatives
    (jacobian,) = objective.mended(ending.x[None], linear.jacobian[None], linear.outputs[:, None], guarded)
    return active_set(objective.box, ending.x, linear._replace(jacobian=jacobian))._replace(evals=evals)


def has_point(result: Result) -> Array:
    return (result.status != Status.BAD_INPUT) & (result.status != Status.INFEASIBLE) & (result.fun < np.inf)


def completed(
    loop: Loop, inputs: Inputs, ending: Ending, multipliers: Array, active: Active | None
) -> Result:
    model, (result, x, *_) = loop.model, ending
    ran = (result.status != Status.BAD_INPUT).astype(np.int32)
    if model.probed:
        result = dataclasses.replace(result, nfev=result.nfev + ran * model.probed)
    if active is not None:
        shapes = [limits.values.shape for limits in model.parts.constraints]
        ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        result = dataclasses.replace(
            result,
            nfev=result.nfev + ran * active.evals,
            njev=result.njev + ran * active.evals * (not model.differences),
            multipliers=[
                multipliers[end - math.prod(shape) : end].reshape(shape)
                for end, shape in zip(ends, shapes, strict=True)
            ],
        )
    end = End(
        objective_at_end(loop, inputs, ending), inputs.box, x, has_point(result), active, inputs.max_evals
    )
    return loop.epilogue.complete(result, end)
