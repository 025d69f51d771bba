"""What a fit adds to the end of a run: its uncertainties, and its intervals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfr._src.arrays.portable import constant, possibly, when
from jaxfr._src.descent.choice import takes_jacobians, takes_marquardt
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.fitting.hessian import Mode, Quadratic, evals_by_differences, exact_mode, quadratic_at
from jaxfr._src.fitting.profiles import TYPICAL_TICKS, Noise, with_intervals
from jaxfr._src.fitting.slopes import Fit, fit_at, scores_at
from jaxfr._src.fitting.uncertainty import Assumptions, of_likelihood, of_squares, with_uncertainties
from jaxfr._src.problem.causes import Cause
from jaxfr._src.results.result import Result
from jaxfr._src.run.epilogue import End, Epilogue
from jaxfr._src.solver import Status

MOST_PARAMETERS = 4096  # the covariance takes their cube in time, which is then about a minute
NO_DATA = np.array(
    [Cause.NAN_IN_XDATA, Cause.NAN_IN_YDATA, Cause.NAN_IN_SIGMA, Cause.TOO_FEW_POINTS], np.int32
)
VANISHED = 1e-6  # of the sum of squares: what a height of zero would leave of it


@dataclasses.dataclass(frozen=True)
class ErrorBars(Epilogue):
    assumed: Assumptions
    confidence: float | None = None  # of the intervals, if they are wanted

    def check(self, n: int) -> None:
        if n > MOST_PARAMETERS:
            raise ValueError(
                f"A fit can have at most {MOST_PARAMETERS:,} parameters, for the sake of its covariance; got "
                f"{n:,}. Use minimize, or jaxfr.map for parts that are independent."
            )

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
            spread_at = functools.partial(of_likelihood, quadratic, scores, result.against_wall, self.assumed)
            slopes = quadratic.gradients[:1]
        else:
            fit, copies = _measure(end, end.max_evals - result.nfev)
            fit = _mended(fit, end)
            result = dataclasses.replace(result, residuals=fit.squares.residuals)
            spread_at, slopes, quality = (
                functools.partial(of_squares, fit, self.assumed),
                fit.jacobian,
                fit.quality,
            )
        spread = spread_at(end)
        ran = (result.status != Status.BAD_INPUT).astype(np.int32) * copies
        derivatives = 0 if model.differences else self._derivatives(objective)
        spent = self.evals(objective) + (0 if quality is None else quality.evals - model.evals_to_measure)
        result = dataclasses.replace(
            result, nfev=result.nfev + ran * spent, njev=result.njev + ran * derivatives
        )
        result = with_uncertainties(result, end, spread, self.assumed)
        # Data that a function closes over can show that they are missing only by leaving it no value.
        no_data = xp.any(result.cause == NO_DATA) | (result.status == Status.NO_FINITE_VALUE)
        if possibly(no_data):
            result = dataclasses.replace(result, x=objective.unflatten(xp.where(no_data, np.nan, end.x)))
        if self.confidence is None:
            return result
        inflation = spread.inflation if self.assumed.cov_type else xp.ones_like(end.x)
        noise = Noise(spread.variance, None if self.assumed.known else spread.dof, inflation)
        budget = xp.where(end.found, end.max_evals - result.nfev, -1)
        cov = result.cov
        if possibly(spread.stopped):  # a profile sets out along the bounds
            along = objective.box.with_scale(xp.where(spread.stopped, 0, objective.box.scale))
            held = end._replace(objective=dataclasses.replace(objective, box=along))
            cov = with_uncertainties(result, held, spread_at(held), self.assumed).cov
        given: Any = objective, end.bounds, end.x, result.fun, cov, noise, xp.isnan(slopes).any(0)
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
    objective, model = end.objective, end.objective.model
    if takes_marquardt(objective) and (block := objective.evaluator.spare_copies(model, left)):
        total, _, errors = objective.at(pointwise.errors, end.x, block)[:3]
        pull, weights = (
            (errors.pull, errors.weights)
            if model.reweighted
            else (errors.values, objective.xp.ones_like(total))
        )
        squares = errors.rest._replace(errors=errors.values, pull=pull, weights=weights)
        return Fit(total, squares, errors.columns.T), block
    return objective.at(fit_at, end.x), 1


def _mended(fit: Fit, end: End) -> Fit:
    """The Jacobian is taken again if a slope is spoilt, or if the residuals are all that is left of heights.

    With no signal, a height falls towards zero for ever, and what it multiplies would seem to be determined.
    """
    objective, xp, box, errors = end.objective, end.objective.xp, end.objective.box, fit.squares.errors
    if objective.model.differences or objective.model.is_smooth or not takes_jacobians(objective):
        return fit
    zero, total = box.clip(0 * end.x), (errors**2).sum()
    tiny = abs(end.x) < np.finfo(end.x.dtype).eps ** 0.5 * box.scale
    terms = fit.jacobian * (end.x - zero)
    alone = ((errors[:, None] - terms) ** 2).sum(0) < VANISHED * total
    together = tiny & (((errors - xp.where(tiny, terms, 0).sum(1)) ** 2).sum() < VANISHED * total)
    vanishes = (alone | together) & (zero == 0)

    def again(jacobian: Any) -> Any:
        found = objective.at(pointwise.mended_errors, xp.where(vanishes, zero, end.x))
        return found.derivatives.columns.T.astype(jacobian.dtype)

    wanted = constant(vanishes.any() | pointwise.is_spoilt(box, end.x, fit.jacobian).any()) & end.found
    return fit._replace(jacobian=when(wanted, again, fit.jacobian)) if possibly(wanted) else fit


@functools.cache
def _quadratic(mode: Mode | None) -> Callable[..., Quadratic]:
    """One function for each mode, by which the host knows what it has compiled."""
    return functools.partial(quadratic_at, mode)
