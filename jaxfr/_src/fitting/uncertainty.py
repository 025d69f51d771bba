"""The covariance of a fit's parameters, and all else that follows from the derivatives at the minimum."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.fitting import inverse as inverses
from jaxfr._src.fitting import sandwich
from jaxfr._src.fitting.algebra import algebra_for
from jaxfr._src.fitting.hessian import Quadratic
from jaxfr._src.fitting.inverse import INVOLVED_POWER, Inverse
from jaxfr._src.fitting.losses import ROBUST
from jaxfr._src.fitting.rivals import as_good
from jaxfr._src.fitting.slopes import Fit
from jaxfr._src.io.remarks import Remark
from jaxfr._src.io.result import Result
from jaxfr._src.portable.arrays import Array, finite_or, namespace, outer
from jaxfr._src.run.epilogue import End

UNDERSTATED = 2  # a robust loss's error is remarked on if the sandwich's is this many times as large,
FEWEST_JUDGED = 10  # and there are this many points for each parameter, so that the sandwich can be trusted
COARSE = 0.1  # standard errors: rounding that can move the fit further is remarked on


class Assumptions(NamedTuple):
    """What the caller has said about the noise."""

    loss: str = "linear"
    known: bool = True  # whether its size is known, and not estimated from the residuals
    cov_type: str | None = None


class Spread(NamedTuple):
    """How far a fit may be from the truth."""

    inverse: Inverse
    cov: Array
    variance: Array  # how far fun rises for one unit of χ²
    dof: Any  # None for a likelihood
    count: Array  # of the observations; NaN if it is not known
    understated: Any = False  # the parameters whose errors a robust loss has made too small
    rough: Any = False  # whether differences failed for some parameter

    @property
    def inflation(self) -> Array:
        """By how much each variance exceeds the one that the curvature of fun implies."""
        xp = namespace(self.cov)
        ratio = finite_or(xp.diag(self.cov) / (self.variance * xp.diag(self.inverse.matrix)), 1)
        return xp.where(ratio > 0, ratio, 1)


def of_squares(fit: Fit, end: End, assumed: Assumptions) -> Spread:
    xp, dtype, free, squares = namespace(end.x), end.x.dtype, _free(end), fit.squares
    robust, jacobian = assumed.loss in ROBUST, xp.where(free, fit.jacobian, 0).astype(dtype)

    def with_weights(weights: Array) -> Inverse:
        return inverses.of_squares(fit, weights, free, end)

    def from_scores(inverse: Inverse) -> Array:
        how = assumed.loss, assumed.cov_type == "hac", algebra_for(end.objective)
        return sandwich.of_squares(squares, jacobian, inverse.matrix, *how)

    inverse = with_weights(squares.weights if robust and assumed.cov_type else squares.information)
    dof = squares.points - inverse.rank
    variance = xp.ones((), dtype) if assumed.known else fit.total / xp.maximum(dof, 1).astype(dtype)
    cov = from_scores(inverse) if assumed.cov_type else variance * inverse.matrix
    spread = Spread(inverse, cov, variance, dof, squares.points.astype(dtype))
    if fit.quality is not None:
        spread = spread._replace(rough=(fit.quality.rough & free).any())
    if assumed.cov_type or not robust:
        return spread
    wider = xp.diag(from_scores(with_weights(squares.weights))) > UNDERSTATED**2 * xp.diag(cov)
    return spread._replace(understated=wider & free & (squares.points >= FEWEST_JUDGED * inverse.rank))


def of_likelihood(fit: Quadratic, scores: Any, end: End, assumed: Assumptions, against_wall: Array) -> Spread:
    """`scores` are those of `slopes.scores_at`, if a sandwich is wanted."""
    xp, dtype, free, objective = namespace(end.x), end.x.dtype, _free(end), end.objective
    terms, deviations = (part.shape[0] for part in objective.model.parts.observations)
    inverse = inverses.of_likelihood(fit, free, end, against_wall)
    cov = inverse.matrix
    if assumed.cov_type:
        scores = xp.where(free, scores, 0).astype(dtype)
        cov = sandwich.of_scores(scores[:terms], scores[terms:], cov, assumed.cov_type == "hac")
    count = xp.asarray(terms + deviations if terms > 1 else np.nan, dtype)
    # A unit of χ² is half a unit of nll, so the matrix that this variance scales is twice the inverse.
    inverse = inverse._replace(matrix=2 * inverse.matrix)
    return Spread(inverse, cov, xp.asarray(0.5, dtype), None, count, rough=fit.rough)


def with_uncertainties(result: Result, end: End, spread: Spread, assumed: Assumptions) -> Result:
    """Add `cov`, `stderr`, the criteria, and what the message needs."""
    xp, x, inverse, objective = namespace(end.x), end.x, spread.inverse, end.objective
    unknown = inverse.lacking > np.finfo(x.dtype).eps ** INVOLVED_POWER
    if spread.dof is not None and (assumed.cov_type or not assumed.known):
        unknown = unknown | (spread.dof < 1)
    unknown, diagonal = unknown & _free(end), xp.diag(spread.cov)
    stderr = xp.where(unknown, np.inf, xp.sqrt(xp.where(diagonal > 0, diagonal, 1)) * (diagonal > 0))
    sound = inverse.sound & ~xp.isnan(diagonal).any()
    stderr = xp.where(sound, stderr, np.nan)
    aic, bic = _criteria(result.fun, end, spread, assumed)
    return dataclasses.replace(
        result,
        cov=xp.where(sound, xp.where(outer(unknown, unknown), np.inf, spread.cov), np.nan),
        stderr=objective.unflatten(stderr),
        dof=spread.dof,
        at_bound=objective.unflatten(objective.box.touches(x) & end.found),
        aic=aic,
        bic=bic,
        rivals=None if result.minima is None else as_good(result, objective.box, x, stderr, spread.variance),
        remarks=_remarks(result.fun, end, spread, assumed),
    )


def _free(end: End) -> Array:
    """Parameters that are held, whole or on a bound count as known."""
    box = end.objective.box
    return ~box.touches(end.x) & (box.scale > 0) & box.continuous


def _criteria(fun: Array, end: End, spread: Spread, assumed: Assumptions) -> tuple[Array, Array]:
    xp, dtype = namespace(end.x), end.x.dtype
    deviance = fun / spread.variance if assumed.known else spread.count * xp.log(fun / spread.count)
    fitted = (end.objective.box.scale > 0).sum().astype(dtype)
    if end.active is not None:  # an equality takes a parameter away, unless it repeats another
        equalities = (end.active.rows & ~end.active.touching).sum().astype(dtype)
        fitted = fitted - xp.minimum(equalities, (_free(end).sum() - spread.inverse.allowed).astype(dtype))
    deviance = xp.where(end.found, deviance, np.nan)
    return deviance + 2 * fitted, deviance + xp.log(spread.count) * fitted


def _remarks(fun: Array, end: End, spread: Spread, assumed: Assumptions) -> Array:
    xp, x, lengths = namespace(end.x), end.x, spread.inverse.lengths
    remarks = {
        Remark.CHI_SQUARED: assumed.known and spread.dof is not None and assumed.loss not in ROBUST,
        Remark.COUNTS: assumed.loss == "poisson",
        Remark.SANDWICH: assumed.cov_type is not None,
        Remark.HAC: assumed.cov_type == "hac",
        Remark.UNDERSTATED: spread.understated,
        Remark.ROUGH: spread.rough,
        Remark.SLOPELESS: _free(end) & (lengths == 0) & spread.inverse.sound,
    }
    if x.dtype == np.float32:
        eps, tiny = np.finfo(x.dtype).eps, np.finfo(x.dtype).tiny
        blur = xp.maximum((eps * (abs(x) * lengths).sum()) ** 2, eps * abs(fun))
        remarks[Remark.COARSE] = blur > COARSE**2 * spread.variance
        reach = (lengths * end.objective.box.scale).max()  # of the residuals, over the whole box
        remarks[Remark.OUT_OF_RANGE] = ((reach > 0) & (reach**2 < tiny / eps)) | (lengths**2 == np.inf).any()
    bits = sum(np.int32(remark) * applies for remark, applies in remarks.items())
    return xp.where(end.found, bits, 0).astype(np.int32)
