"""What a fit adds to the end of a run: its uncertainties, and its intervals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfr._src.descent.choice import takes_marquardt
from jaxfr._src.engine import pointwise
from jaxfr._src.engine.arrays import constant, possibly
from jaxfr._src.engine.host import COMMON_BLOCK
from jaxfr._src.engine.objective import Objective
from jaxfr._src.fitting.hessian import Mode, Quadratic, evals_by_differences, exact_mode, quadratic_at
from jaxfr._src.fitting.profiles import TYPICAL_TICKS, with_intervals
from jaxfr._src.fitting.uncertainty import Fit, fit_at, with_uncertainties
from jaxfr._src.io.result import Result
from jaxfr._src.run.epilogue import End, Epilogue
from jaxfr._src.solver import Status


@dataclasses.dataclass(frozen=True)
class ErrorBars(Epilogue):
    confidence: float | None = None  # of the intervals, if they are wanted

    def evals(self, objective: Objective) -> int:
        return objective.evals_per_gradient if _is_exact(objective) else evals_by_differences(objective.n)

    def wants(self, objective: Objective) -> int:
        ends = 0 if self.confidence is None else 2 * objective.n
        return ends * TYPICAL_TICKS * objective.evals_per_gradient

    def complete(self, result: Result, end: End) -> Result:
        objective, xp = end.objective, end.objective.xp
        fit, copies = _measure(end, end.max_evals - result.nfev)
        ran = (result.status != Status.BAD_INPUT).astype(np.int32) * copies
        derivatives = _is_exact(objective) and not objective.model.differences
        result = dataclasses.replace(
            result, nfev=result.nfev + ran * self.evals(objective), njev=result.njev + ran * derivatives
        )
        result, noise = with_uncertainties(
            result, objective.model.layout, objective.box, end.x, fit, end.active, end.found
        )
        if self.confidence is None:
            return result
        budget = xp.where(end.found, end.max_evals - result.nfev, -1)
        given = objective, end.bounds, end.x, result.fun, result.cov, noise
        objective, bounds, x, fun, cov, noise = given if xp is np else jax.tree.map(constant, given)
        return with_intervals(result, objective, bounds, x, fun, cov, noise, self.confidence, budget)


def _is_exact(objective: Objective) -> bool:
    """Whether one derivative gives the covariance. If not, it takes a Hessian by differences."""
    model = objective.model
    return model.parts.squares is not None or exact_mode(model, objective.data) is not None


def _measure(end: End, left: Any) -> tuple[Fit | Quadratic, int]:
    """The derivatives at the minimum, and at how many copies of it they were taken.

    A few more Jacobians cost the host less than a compilation, so it uses the block that the descents took.
    """
    objective, model, block = end.objective, end.objective.model, end.objective.block
    if model.parts.squares is None:
        return objective.at(_quadratic(exact_mode(model, objective.data)), end.x), 1
    cheap = objective.xp is np and takes_marquardt(objective) and not model.on_host
    if cheap and block <= min(COMMON_BLOCK, objective.at_once(objective.n)) and not possibly(left < block):
        total, _, errors, _ = objective.at(pointwise.errors, end.x, block)
        return Fit(total, errors.rest._replace(errors=errors.values), errors.columns.T), block
    return objective.at(fit_at, end.x), 1


@functools.cache
def _quadratic(mode: Mode | None) -> Callable[..., Quadratic]:
    """One function for each mode, by which the host knows what it has compiled."""
    return functools.partial(quadratic_at, mode)
