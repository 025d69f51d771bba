"""A result's message: why the run stopped, what its answer is worth, and what to try."""

from typing import Any

import jax
import numpy as np

from jaxfr._src.problem.causes import Cause
from jaxfr._src.problem.layout import as_rows, coordinate_names, is_coordinate
from jaxfr._src.solver import Status
from jaxfr._src.trees import PyTree

MOST_NAMED = 8  # parameters in a message

_MESSAGES = {
    Status.RUNNING: "The run has not ended yet.",
    Status.CONVERGED: "The solver's stopping test was met.",
    Status.TARGET: "The target was reached.",
    Status.MAX_EVALS: "The budget is spent. Raise max_evals to search further.",
    Status.MAX_ITER: "The iteration limit was reached. Raise max_iter to search further.",
    Status.NO_FINITE_VALUE: (
        "No finite value was found. Check fun and args for NaN, or narrow the box. A limit that fun marks "
        "with non-finite values is best given as a constraint."
    ),
    Status.BAD_INPUT: "A traced input is bad. Repeat the call outside the transformation to see which.",
    Status.BAD_GRADIENT: "The descent is stuck where the gradient is not finite. Try the default solver.",
    Status.UNBOUNDED: "fun keeps falling towards an infinite bound. Give a finite one.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.MAX_SECONDS: "The time is up. Raise max_seconds to search further.",
    Status.INFEASIBLE: (
        "No feasible point was found, and x is the least violating one. Check that the constraints can all "
        "be met in the box, or raise patience."
    ),
}
_CAUSES = {
    Cause.BAD_BOX: (
        "The bounds are crossed or NaN, hold no integer where one is needed, or are infinite with no finite "
        "x0. Or x0 is NaN."
    ),
    Cause.CROSSED_LIMITS: "A constraint's lower is above its upper, or one of them is NaN.",
    Cause.NAN_TARGET: "target is NaN. For no target use -inf.",
    Cause.SMALL_BUDGET: "max_evals is too small to start. Raise it.",
    Cause.NAN_IN_XDATA: "xdata holds NaN. To fit the other points, pass nan_policy='omit'.",
    Cause.NAN_IN_YDATA: "ydata holds NaN. To fit the other points, pass nan_policy='omit'.",
    Cause.NAN_IN_SIGMA: "sigma holds NaN. To fit the other points, pass nan_policy='omit'.",
    Cause.INFINITE_DATA: "ydata or sigma is infinite somewhere. Make it NaN, and pass nan_policy='omit'.",
    Cause.BAD_SIGMA: "sigma is zero or negative somewhere. Leave out points that have no standard deviation.",
    Cause.BAD_COVARIANCE: "sigma, as a covariance matrix, is not finite, symmetric and positive definite.",
    Cause.NEGATIVE_COUNTS: "ydata is negative somewhere, but loss='poisson' takes counts.",
    Cause.TOO_FEW_POINTS: "There are fewer points than parameters to fit.",
    Cause.BAD_F_SCALE: "f_scale is not positive and finite.",
    Cause.AMBIGUOUS_GAP: (
        "xdata has gaps, but its shape does not say which points of ydata they take out, or the model's "
        "values at other points depend on them. Fill its gaps, and put them in ydata."
    ),
}
_DIFFERENCES = (
    " JAX cannot trace the function, so derivatives were by finite differences. Written with jax.numpy, it "
    "would get exact ones, and run faster."
)
_WALL = (
    " The best point lies against a wall of non-finite values, along which fun may fall further. "
    "Such a limit is best given as a constraint."
)
_BAD_GRADIENTS = (
    " There were NaN or infinite gradients at {} points with finite values. The usual cause is a "
    "jnp.where whose unused branch is not finite, or sqrt or a norm at zero: guard the input too."
)
_UNDETERMINED = (
    " The data does not determine {}: the fit is as good along some combination of them, or no point is to "
    "spare, so the standard errors are infinite. Hold one, or give the model fewer parameters."
)
_NO_CURVATURE = (
    " The data does not determine {}: nll has no positive curvature along some combination of them, so the "
    "standard errors are infinite. Hold one; or, if nll has a kink there, use the intervals of confidence=."
)
_ON_A_BOUND = (
    " A bound stopped {}. The standard error is 0 there, and the other errors take that value as known, so "
    "they may be too small. "
)
_ASK_FOR_INTERVALS = "Widen the bound, or pass confidence= for intervals that allow for it."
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
_LOCAL = " It is a local minimum, reached by one descent from x0. The default solver looks for lower ones."
_UNSCANNED = " The scan along {} was too long to finish, so a lower minimum may lie there. Narrow its range."


def message(result: Any) -> str:
    status = np.asarray(result.status)
    cause = np.zeros_like(status) if result.cause is None else np.asarray(result.cause)
    reasons, counts = np.unique(np.stack([status.ravel(), cause.ravel()], 1), axis=0, return_counts=True)
    lines = [_CAUSES.get(cause, _MESSAGES[status]) for status, cause in reasons.tolist()]
    if np.ndim(result.status):
        lines = [f"{count} of {counts.sum()}: {line}" for count, line in zip(counts, lines, strict=True)]
    text = "\n".join(lines) + _confirmations(result)
    if result.cov is not None and status.size:
        text += _of_errors(result) + ("" if result.profile is None else _of_intervals(result))
    if result.unscanned is not None and status.size:
        text += _naming(_UNSCANNED, result, _flat(result, result.unscanned))
    if np.asarray(result.differences).any():
        text += _DIFFERENCES
    if np.asarray(result.against_wall).any():
        text += _WALL
    if bad := int(np.asarray(result.bad_grads).sum()):
        text += _BAD_GRADIENTS.format(bad)
    return text


def _of_errors(fit: Any) -> str:
    stderr = _flat(fit, fit.stderr)
    advice = _ASK_FOR_INTERVALS if fit.interval is None else "The intervals allow for it."
    text = _naming(_NO_CURVATURE if fit.dof is None else _UNDETERMINED, fit, np.isinf(stderr))
    text += _naming(_ON_A_BOUND + advice, fit, _flat(fit, fit.at_bound))
    if (broken := np.isnan(stderr).any(-1) & _found(fit)).any():
        text += _NO_ERRORS.format(_share(broken))
    if fit.rivals is not None and (rivals := np.asarray(fit.rivals)).any():
        row = rivals.argmax()
        where = _share(rivals.any(-1)) or _place(
            fit, as_rows(fit.minima.x)[row], np.asarray(fit.minima.fun)[row]
        )
        text += _RIVAL.format(where)
    return text


def _of_intervals(fit: Any) -> str:
    profile, (low, high) = fit.profile, (_flat(fit, end) for end in fit.interval)
    text = _naming(_LIMITED, fit, np.asarray(profile.limited).any(-1))
    text += _naming(_UNFINISHED, fit, (np.isnan(low) | np.isnan(high)) & _found(fit)[..., None])
    if (lower := np.asarray(profile.lowest_fun) < np.asarray(fit.fun)).any():
        text += _LOWER.format(_share(lower) or _place(fit, _flat(fit, profile.lowest_x), profile.lowest_fun))
    return text


def _found(fit: Any) -> np.ndarray:
    failed = np.isin(np.asarray(fit.status), (Status.BAD_INPUT, Status.INFEASIBLE))
    return np.isfinite(np.asarray(fit.fun)) & ~failed


def _place(fit: Any, x: np.ndarray, fun: Any) -> str:
    """Another point of a single fit, by the parameters in which it differs most."""
    with np.errstate(all="ignore"):
        apart = np.nan_to_num(abs(x - _flat(fit, fit.x)) / _flat(fit, fit.stderr))
    shown = np.argsort(-apart, kind="stable")[:MOST_NAMED]
    values = ", ".join(f"{name} = {x[i]:.6g}" for i, name in parameters(fit) if i in shown)
    return f" (fun = {fun:.6g} at {values}{', …' * (len(x) > MOST_NAMED)})"


def _share(flags: np.ndarray) -> str:
    return f" in {flags.sum()} of the fits" if flags.ndim else ""


def _confirmations(result: Any) -> str:
    """What a success is worth, from a solver that counts its confirmations."""
    converged = np.asarray(result.status) == Status.CONVERGED
    if result.local is not None and converged.any():
        return _LOCAL
    if result.minima is None or result.confirmations is None or not converged.any():
        return ""
    once = converged & (np.asarray(result.confirmations) < 2)
    if converged.ndim:
        return (
            f"\n{once.sum()} found their minimum once: raise patience to look further." if once.any() else ""
        )
    if once and result.unscanned is not None and not _flat(result, result.unscanned).any():
        return (
            " The minimum was found once, and scans along each parameter found nothing lower. "
            "Raise patience to look further."
        )
    if once:
        return " The minimum was found once, so raise patience to look further."
    return f" The minimum was found by {result.confirmations} independent searches."


def _flat(result: Any, like_x: PyTree) -> np.ndarray:
    """The coordinates on the last axis, after those of a batch."""
    leaves = filter(is_coordinate, jax.tree.leaves(like_x))
    return np.concatenate([np.asarray(leaf).reshape(*np.shape(result.status), -1) for leaf in leaves], -1)


def _naming(sentence: str, result: Any, flags: np.ndarray) -> str:
    """The sentence about a fit's flagged parameters, if there are any. The last axis runs over them."""
    anywhere = flags.reshape(-1, flags.shape[-1]).any(axis=0)
    names = [name for i, name in parameters(result) if anywhere[i]] if anywhere.any() else []
    listing = ", ".join(names[:MOST_NAMED]) + ", …" * (len(names) > MOST_NAMED)
    return sentence.format(listing + _share(flags.any(-1))) if names else ""


def parameters(result: Any) -> list[tuple[int, str]]:
    """The index and the name of each coordinate, in the model's order."""

    def member(leaf: Any) -> Any:
        return np.empty(np.shape(leaf)[np.ndim(result.status) :]) if is_coordinate(leaf) else leaf

    names = result.names or coordinate_names(jax.tree.map(member, result.x))
    return [(i, names[i]) for i in result.order or range(len(names))]
