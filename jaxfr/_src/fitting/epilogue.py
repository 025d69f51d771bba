"""What a fit adds to the end of a run: its uncertainties, and its intervals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfr._src.descent.choice import takes_marquardt
from jaxfr._src.engine import pointwise
from jaxfr._src.engine.objective import Objective
from jaxfr._src.fitting.hessian import Mode, Quadratic, evals_by_differences, exact_mode, quadratic_at
from jaxfr._src.fitting.profiles import TYPICAL_TICKS, Noise, with_intervals
from jaxfr._src.fitting.slopes import Fit, fit_at, scores_at
from jaxfr._src.fitting.uncertainty import Assumptions, of_likelihood, of_squares, with_uncertainties
from jaxfr._src.io.result import Result
from jaxfr._src.portable.arrays import constant
from jaxfr._src.run.epilogue import End, Epilogue
from jaxfr._src.solver import Status


@dataclasses.dataclass(frozen=True)
class ErrorBars(Epilogue):
    assumed: Assumptions
    confidence: float | None = None  # of the intervals, if they are wanted

    def evals(self, objective: Objective) -> int:
        by_differences = 0 if _is_exact(objective) else evals_by_differences(objective.n)
        return self._derivatives(objective) * objective.model.evals_to_measure + by_differences

    def wants(self, objective: Objective) -> int:
        ends = 0 if self.confidence is None else 2 * objective.n
        return ends * TYPICAL_TICKS * objective.evals_per_gradient

    def complete(self, result: Result, end: End) -> Result:
        objective, model, xp, copies = end.objective, end.objective.model, end.objective.xp, 1
        if model.parts.squares is None:
            quadratic = objective.at(_quadratic(exact_mode(model, objective.data)), end.x)
            scores, quality = objective.at(scores_at, end.x) if self.assumed.cov_type else (None, None)
            spread = of_likelihood(quadratic, scores, end, self.assumed, result.against_wall)
            slopes = quadratic.gradients[:1]
        else:
            fit, copies = _measure(end, end.max_evals - result.nfev)
            result = dataclasses.replace(result, residuals=fit.squares.residuals)
            spread, slopes, quality = of_squares(fit, end, self.assumed), fit.jacobian, fit.quality
        ran = (result.status != Status.BAD_INPUT).astype(np.int32) * copies
        derivatives = 0 if model.differences else self._derivatives(objective)
        spent = self.evals(objective) + (0 if quality is None else quality.evals - model.evals_to_measure)
        result = dataclasses.replace(
            result, nfev=result.nfev + ran * spent, njev=result.njev + ran * derivatives
        )
        result = with_uncertainties(result, end, spread, self.assumed)
        if self.confidence is None:
            return result
        inflation = spread.inflation if self.assumed.cov_type else xp.ones_like(end.x)
        noise = Noise(spread.variance, None if self.assumed.known else spread.dof, inflation)
        budget = xp.where(end.found, end.max_evals - result.nfev, -1)
        given: Any = objective, end.bounds, end.x, result.fun, result.cov, noise, xp.isnan(slopes).any(0)
        return with_intervals(result, self.confidence, budget, *constant(given))

    def _derivatives(self, objective: Objective) -> int:
        """One for the curvature, unless it comes from values, and one for the scores of a likelihood."""
        return _is_exact(objective) + bool(objective.model.parts.squares is None and self.assumed.cov_type)


def _is_exact(objective: Objective) -> bool:
    """Whether one derivative gives the covariance. If not, it takes a Hessian by differences."""
    model = objective.model
    return model.parts.squares is not None or exact_mode(model, objective.data) is not None


def _measure(end: End, left: Any) -> tuple[Fit, int]:
    """The Jacobian at the minimum, and at how many copies of it that was taken."""
    objective, model, block = end.objective, end.objective.model, end.objective.block
    if takes_marquardt(objective) and (objective.serial or objective.reuses_block(left)):
        total, _, errors = objective.at(pointwise.errors, end.x, block)[:3]
        pull, weights = (
            (errors.pull, errors.weights)
            if model.reweighted
            else (errors.values, objective.xp.ones_like(total))
        )
        squares = errors.rest._replace(errors=errors.values, pull=pull, weights=weights)
        return Fit(total, squares, errors.columns.T), block
    return objective.at(fit_at, end.x), 1


@functools.cache
def _quadratic(mode: Mode | None) -> Callable[..., Quadratic]:
    """One function for each mode, by which the host knows what it has compiled."""
    return functools.partial(quadratic_at, mode)
