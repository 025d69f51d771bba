"""Finding the ranges of a fit that are one whole period, so that a phase is never stuck on a bound."""

import functools
from typing import Any

import numpy as np

from jaxfr._src.arrays.portable import Array, norm
from jaxfr._src.descent.choice import takes_jacobians
from jaxfr._src.evaluation.evaluator import COMMON_BLOCK
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS, Model
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.pointwise import Errors
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.jaxprs import nested
from jaxfr._src.search.projection import SHIFT, sketch

ALIKE = 1e-4  # the share by which the ends may differ, so that 6.2832 passes for 2π
BUDGET_SHARE = 0.02  # the most of a budget that the look may take
_REPEATING = {"sin", "cos", "tan", "rem", "floor", "round", "complex", "pure_callback"}


def worth_a_look(objective: Objective) -> bool:
    """Whether it is a fit whose code could repeat itself, and the user has not said what does."""
    model, budget = objective.model, objective.budget
    affordable = budget is None or evals(objective) <= BUDGET_SHARE * budget
    unsaid = model.is_fit and objective.box.periodic is None and not objective.constrained
    return unsaid and affordable and _may_repeat(model)


def evals(objective: Objective) -> int:
    return _count(objective) * objective.evals_per_gradient


def periods(objective: Objective, tally: Tally) -> tuple[Tally, Array]:
    """The coordinates at both of whose bounds the curve is the same, and moves in the same way."""
    box, xp, n = objective.box, objective.xp, objective.n
    inside = box.at((SHIFT * np.arange(1, n + 1) % 1).astype(objective.dtype))
    row = np.arange(_count(objective)) % (2 * n)
    own = row[:, None] % n == np.arange(n)
    points = xp.where(own, xp.where(row[:, None] < n, *box.region()), inside)

    def digest(errors: Errors) -> Any:
        return sketch(errors.values), sketch(errors.columns)

    if takes_jacobians(objective):
        tally, _, (curves, columns) = objective.with_errors(tally, points, digest)
    else:
        tally, values, grads = objective.with_gradients(tally, points)
        curves, columns = values[:, None], grads[:, :, None]
    slopes = xp.where(own[:, :, None], columns, 0).sum(1)
    steepness = norm(slopes[:n])
    same_way = norm(slopes[:n] - slopes[n : 2 * n]) < ALIKE * steepness
    same_curve = norm(curves[:n] - curves[n : 2 * n]) < ALIKE * steepness * box.scale
    matters = steepness * box.scale > np.finfo(objective.dtype).eps ** 0.5 * norm(curves[:n])
    return tally, same_way & same_curve & matters & box.continuous & (box.scale == box.upper - box.lower)


def _count(objective: Objective) -> int:
    """Both bounds of each coordinate, and repeats that fill the block for which the host has compiled fun."""
    return 2 * objective.n + (0 if objective.model.on_host else -2 * objective.n % COMMON_BLOCK)


@functools.lru_cache(CACHED_FUNCTIONS)
def _may_repeat(model: Model) -> bool:
    return any(
        equation.primitive.name in _REPEATING
        or any(getattr(var.aval, "dtype", None) in (np.complex64, np.complex128) for var in equation.outvars)
        for equation in nested(model.jaxpr)
    )
