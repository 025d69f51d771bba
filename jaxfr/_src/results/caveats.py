"""The part of a fit's message that says which of its errors and intervals are not what they seem."""

from typing import Any

import numpy as np

from jaxfr._src.problem.layout import as_rows
from jaxfr._src.results.misfit import is_exact, of_residuals
from jaxfr._src.results.naming import flat, naming, place, share
from jaxfr._src.results.remarks import Remark, remarked
from jaxfr._src.solver import Status

_UNDETERMINED = (
    " The data does not determine {}: the fit is as good along some combination of them, so the standard "
    "errors are infinite. Hold one, or give the model fewer parameters."
)
_NO_CURVATURE = (
    " The data does not determine {}: nll has no positive curvature along some combination of them, so the "
    "standard errors are infinite. Hold one; or, if nll has a kink there, use the intervals of confidence=."
)
_ON_A_BOUND = " A bound stopped {}. The standard errors are those of the curvature, as if it were not there. "
_HELD = " The curvature gives {} no error, so that is NaN, and the other errors take the value as known."
_ASK_FOR_INTERVALS = "Widen the bound, or pass confidence= for intervals that allow for it."
_LONE = (
    " One point alone decides {}, and its residual is zero whatever its noise, so cov_type gives an infinite "
    "standard error. Add points, or leave out cov_type."
)
_NO_ERRORS = (
    " The standard errors are NaN{}: the derivatives at the best point are not finite, or a wall of "
    "non-finite values stopped it."
)
_LIMITED = (
    " The profile of {} does not rise to the threshold on one side or both, so the interval ends there at "
    "the bound, or where feasible and finite values end."
)
_UNFINISHED = (
    " The interval of {} has an end that was not found, and is NaN. Raise max_evals if it is set, or else "
    "narrow the bounds."
)
_LOWER = (
    " A profile met a lower point{}, so this is not the best fit, and its intervals are not to be trusted. "
    "Fit again with that point, `profile.lowest_x`, as x0."
)
_RIVAL = " Another minimum fits about as well{}. The errors do not allow for it: see `minima` and `rivals`."
_NO_SLOPE = (
    " The model has no slope along {} at the best fit, as at the edge of a step, so the standard error is "
    "infinite. "
)
_ASK_FOR_RANGE = "Pass confidence= for an interval, which will show whether the data limits it."
_EDGES_HELD = " No refit can move those, so their intervals take each other as known, and may be too narrow."
_NONE_TO_SPARE = (
    " There are no more residuals than parameters{}, so none is left to show the noise, and the standard "
    "errors are infinite. If its size is known, pass absolute_sigma=True."
)
_STUCK = (
    " The interval of {} is NaN, since the gradient is NaN and refits cannot move. Guard the input of each "
    "log, sqrt or division that meets a zero, as in a bin that expects no counts."
)
_COARSE = (
    " Rounding in float32 is too coarse for this fit{}, so the answer and its errors may be wrong. Enable "
    "float64, or call it outside jit, or centre the data."
)
_OUT_OF_RANGE = (
    " The squares of the residuals or of their slopes are beyond the range of float32{}, so the answer and "
    "its errors may be wrong. Enable float64, or call it outside jit, or choose units that are nearer to 1."
)
_UNRESOLVED = " float32 cannot hold {} as finely as it is known. Enable float64, or subtract an offset."
_ROUGH = (
    " The function is too rough to difference along {}, so the standard errors cannot be trusted. Tighten "
    "the tolerances of any solver inside it."
)


def of_fit(fit: Any) -> str:
    failed = np.isin(np.asarray(fit.status), (Status.BAD_INPUT, Status.INFEASIBLE))
    found = np.isfinite(np.asarray(fit.fun)) & ~failed
    text = _of_infinite_errors(fit) + _of_errors(fit, found) + _of_rounding(fit) + of_residuals(fit, found)
    return text + _of_rivals(fit) + ("" if fit.profile is None else _of_intervals(fit, found))


def why_infinite(fit: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters with infinite errors: for want of a residual to spare, of a slope, or of information."""
    infinite = np.isinf(flat(fit, fit.stderr)) & ~remarked(fit, Remark.LONE)
    none_to_spare = np.asarray(fit.dof is not None and np.asarray(fit.dof) < 1)[..., None]
    square = infinite & none_to_spare & ~remarked(fit, Remark.CHI_SQUARED)
    slopeless = infinite & ~square & remarked(fit, Remark.SLOPELESS)
    if fit.profile is not None:  # it has shown whether the parameter matters
        slopeless &= ~np.asarray(fit.profile.limited).all(-1)
    else:  # beside parameters that the data lacks, it is most likely one more
        slopeless &= ~(infinite & ~slopeless).any(-1, keepdims=True)
    return square, slopeless, infinite & ~square & ~slopeless


def _of_infinite_errors(fit: Any) -> str:
    square, slopeless, undetermined = why_infinite(fit)
    text = _NONE_TO_SPARE.format(share(square.any(-1))) if square.any() else ""
    advice = _ASK_FOR_RANGE if fit.interval is None else "Use the interval that confidence= gave."
    text += naming(_NO_SLOPE + advice + _EDGES_HELD * bool((slopeless.sum(-1) > 1).any()), fit, slopeless)
    text += naming(_LONE, fit, remarked(fit, Remark.LONE))
    return text + naming(_NO_CURVATURE if fit.dof is None else _UNDETERMINED, fit, undetermined)


def _of_errors(fit: Any, found: np.ndarray) -> str:
    advice = _ASK_FOR_INTERVALS if fit.interval is None else "The intervals allow for it."
    stopped, missing = flat(fit, fit.at_bound), np.isnan(flat(fit, fit.stderr))
    text = naming(_ON_A_BOUND + advice, fit, stopped) + naming(_HELD, fit, stopped & missing)
    if (broken := (missing & ~stopped).any(-1) & found).any():
        text += _NO_ERRORS.format(share(broken))
    return text + naming(_ROUGH, fit, remarked(fit, Remark.ROUGH))


def _of_rounding(fit: Any) -> str:
    x, stderr = flat(fit, fit.x), flat(fit, fit.stderr)
    if x.dtype != np.float32:
        return ""
    if (beyond := remarked(fit, Remark.OUT_OF_RANGE)[..., 0]).any():
        return _OUT_OF_RANGE.format(share(beyond))
    noisy = ~is_exact(fit)
    if (coarse := remarked(fit, Remark.COARSE)[..., 0] & noisy).any():
        return _COARSE.format(share(coarse))
    return naming(_UNRESOLVED, fit, (np.spacing(abs(x)) > stderr / 2) & (stderr > 0) & noisy[..., None])


def _of_rivals(fit: Any) -> str:
    if fit.rivals is None or not (rivals := np.asarray(fit.rivals)).any():
        return ""
    if rivals.ndim > 1:
        return _RIVAL.format(share(rivals.any(-1)))
    row = rivals.argmax()
    return _RIVAL.format(place(fit, as_rows(fit.minima.x)[row], np.asarray(fit.minima.fun)[row]))


def _of_intervals(fit: Any, found: np.ndarray) -> str:
    profile, (low, high) = fit.profile, (flat(fit, end) for end in fit.interval)
    missing = (np.isnan(low) | np.isnan(high)) & found[..., None]
    stuck = remarked(fit, Remark.STUCK)
    text = naming(_LIMITED, fit, np.asarray(profile.limited).any(-1))
    text += naming(_STUCK, fit, missing & stuck) + naming(_UNFINISHED, fit, missing & ~stuck)
    if (lower := np.asarray(profile.lowest_fun) < np.asarray(fit.fun)).any():
        text += _LOWER.format(share(lower) or place(fit, flat(fit, profile.lowest_x), profile.lowest_fun))
    return text
