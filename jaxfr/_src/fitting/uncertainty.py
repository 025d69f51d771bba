"""The covariance of a fit's parameters, and all else that follows from the derivatives at the minimum."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, finite_or, namespace, outer, possibly, when
from jaxfr._src.fitting import inverse as inverses
from jaxfr._src.fitting import sandwich
from jaxfr._src.fitting.algebra import algebra_for
from jaxfr._src.fitting.hessian import Quadratic
from jaxfr._src.fitting.inverse import Inverse
from jaxfr._src.fitting.losses import ROBUST
from jaxfr._src.fitting.rivals import as_good
from jaxfr._src.fitting.slopes import Fit
from jaxfr._src.results.remarks import Remark
from jaxfr._src.results.result import Result
from jaxfr._src.run.epilogue import End

UNDERSTATED = 2  # a robust loss's error is remarked on if the sandwich's is this many times as large,
FEWEST_JUDGED = 10  # and there are this many points for each parameter, so that the sandwich can be trusted
HAIR_POWER = 1 / 3  # of eps: a wall this share of the range from a bound is that bound, left open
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
    stopped: Array  # the parameters that a bound has stopped,
    free: Array  # and those that have an error
    lone: Any = (
        False  # those that rest on a point which they fit exactly, and whose noise a sandwich cannot see
    )
    understated: Any = False  # the parameters whose errors a robust loss has made too small
    rough: Any = False  # whether differences failed for some parameter

    @property
    def inflation(self) -> Array:
        """By how much each variance exceeds the one that the curvature of fun implies."""
        xp = namespace(self.cov)
        ratio = finite_or(xp.diag(self.cov) / (self.variance * xp.diag(self.inverse.matrix)), 1)
        return xp.where(ratio > 0, ratio, 1)


def of_squares(fit: Fit, assumed: Assumptions, end: End) -> Spread:
    xp, dtype, squares, stopped = namespace(end.x), end.x.dtype, fit.squares, end.objective.box.touches(end.x)
    robust = assumed.loss in ROBUST
    weights = squares.weights if robust and assumed.cov_type else squares.information
    free, inverse = _with_bounds(lambda free: inverses.of_squares(fit, weights, free, end), stopped, end)
    jacobian = xp.where(free, fit.jacobian, 0).astype(dtype)

    def from_scores(inverse: Inverse) -> Array:
        how = assumed.loss, assumed.cov_type == "hac", algebra_for(end.objective)
        return sandwich.of_squares(squares, jacobian, inverse.matrix, *how)

    dof = squares.points - inverse.rank
    variance = xp.ones((), dtype) if assumed.known else fit.total / xp.maximum(dof, 1).astype(dtype)
    cov = from_scores(inverse) if assumed.cov_type else variance * inverse.matrix
    spread = Spread(inverse, cov, variance, dof, squares.points.astype(dtype), stopped, free)
    if assumed.cov_type:
        spread = spread._replace(lone=sandwich.lone(squares, jacobian, weights, inverse.matrix))
    if fit.quality is not None:
        spread = spread._replace(rough=(fit.quality.rough & free).any())
    if assumed.cov_type or not robust:
        return spread
    wider = xp.diag(
        from_scores(inverses.of_squares(fit, squares.weights, free, end))
    ) > UNDERSTATED**2 * xp.diag(cov)
    return spread._replace(understated=wider & free & (squares.points >= FEWEST_JUDGED * inverse.rank))


def of_likelihood(fit: Quadratic, scores: Any, against_wall: Array, assumed: Assumptions, end: End) -> Spread:
    """`scores` are those of `slopes.scores_at`, if a sandwich is wanted."""
    xp, dtype, objective, box = namespace(end.x), end.x.dtype, end.objective, end.objective.box
    is_near = xp.minimum(end.x - box.lower, box.upper - end.x) < np.finfo(dtype).eps ** HAIR_POWER * box.scale
    stopped = box.touches(end.x) | box.walled(is_near & against_wall)
    terms, deviations = (part.shape[0] for part in objective.model.parts.observations)
    free, inverse = _with_bounds(
        lambda free: inverses.of_likelihood(fit, free, stopped, end, against_wall), stopped, end
    )
    cov = inverse.matrix
    if assumed.cov_type:
        scores = xp.where(free, scores, 0).astype(dtype)
        cov = sandwich.of_scores(scores[:terms], scores[terms:], cov, assumed.cov_type == "hac")
    count = xp.asarray(terms + deviations if terms > 1 else np.nan, dtype)
    # A unit of χ² is half a unit of nll, so the matrix that this variance scales is twice the inverse.
    inverse = inverse._replace(matrix=2 * inverse.matrix)
    return Spread(inverse, cov, xp.asarray(0.5, dtype), None, count, stopped, free, rough=fit.rough)


def with_uncertainties(result: Result, end: End, spread: Spread, assumed: Assumptions) -> Result:
    """Add `cov`, `stderr`, the criteria, and what the message needs."""
    xp, x, inverse, objective = namespace(end.x), end.x, spread.inverse, end.objective
    unknown, held = inverse.undetermined | spread.lone, _movable(end) & ~spread.free
    if spread.dof is not None and (assumed.cov_type or not assumed.known):
        unknown = unknown | (spread.dof < 1)
    unknown, diagonal = unknown & spread.free, xp.diag(spread.cov)
    stderr = xp.where(unknown, np.inf, xp.sqrt(xp.where(diagonal > 0, diagonal, 1)) * (diagonal > 0))
    sound = inverse.sound & ~xp.isnan(diagonal).any()
    stderr = xp.where(sound & ~held, stderr, np.nan)
    cov = xp.where(outer(unknown, unknown), np.inf, xp.where(outer(held, held), np.nan, spread.cov))
    aic, bic = _criteria(result.fun, end, spread, assumed)
    return dataclasses.replace(
        result,
        cov=xp.where(sound, cov, np.nan),
        stderr=objective.unflatten(stderr),
        dof=spread.dof,
        at_bound=objective.unflatten(spread.stopped & end.found),
        aic=aic,
        bic=bic,
        rivals=None if result.minima is None else as_good(result, objective.box, x, stderr, spread.variance),
        remarks=_remarks(result.fun, end, spread, assumed),
    )


def _movable(end: End) -> Array:
    """Parameters that are held or whole count as known."""
    box = end.objective.box
    return (box.scale > 0) & box.continuous


def _with_bounds(invert: Callable[[Array], Inverse], stopped: Array, end: End) -> tuple[Array, Inverse]:
    """The free parameters and their inverse. Those on a bound are held if the curvature gives them none."""
    inverse = invert(free := _movable(end))
    lacks = end.found & free & stopped & (inverse.undetermined | ~inverse.sound)
    if end.objective.model.is_smooth or not possibly(lacks):
        return free, inverse
    return free & ~lacks, when(lacks.any(), lambda _: invert(free & ~lacks), inverse)


def _criteria(fun: Array, end: End, spread: Spread, assumed: Assumptions) -> tuple[Array, Array]:
    xp, dtype = namespace(end.x), end.x.dtype
    deviance = fun / spread.variance if assumed.known else spread.count * xp.log(fun / spread.count)
    fitted = (end.objective.box.scale > 0).sum().astype(dtype)
    if end.active is not None:  # an equality takes a parameter away, unless it repeats another
        equalities = (end.active.rows & ~end.active.touching).sum().astype(dtype)
        fitted = fitted - xp.minimum(equalities, (spread.free.sum() - spread.inverse.allowed).astype(dtype))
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
        Remark.LONE: spread.lone,
        Remark.ROUGH: spread.rough,
        Remark.SLOPELESS: spread.free & (lengths == 0) & spread.inverse.sound,
    }
    if x.dtype == np.float32:
        eps, tiny = np.finfo(x.dtype).eps, np.finfo(x.dtype).tiny
        blur = xp.maximum((eps * (abs(x) * lengths).sum()) ** 2, eps * abs(fun))
        remarks[Remark.COARSE] = blur > COARSE**2 * spread.variance
        reach = (lengths * end.objective.box.scale).max()  # of the residuals, over the whole box
        remarks[Remark.OUT_OF_RANGE] = ((reach > 0) & (reach**2 < tiny / eps)) | (lengths**2 == np.inf).any()
    bits = sum(np.int32(remark) * applies for remark, applies in remarks.items())
    return xp.where(end.found, bits, 0).astype(np.int32)
