"""A result's message: why the run stopped, what its answer is worth, and what to try."""

from typing import Any

import numpy as np

from jaxfr._src.problem.causes import Cause
from jaxfr._src.results.caveats import of_fit
from jaxfr._src.results.naming import flat, naming
from jaxfr._src.solver import Status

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
    Cause.BAD_X_SIGMA: "x_sigma is negative, infinite or NaN somewhere. For NaN, pass nan_policy='omit'.",
    Cause.MIXED_POINTS: "x_sigma needs a model whose value at a point depends on that point's xdata alone.",
}
_DIFFERENCES = (
    " JAX cannot trace the function, so only its values were used, and any derivatives were by finite "
    "differences. Written with jax.numpy, it would get exact ones, and run faster."
)
_WALL = (
    " The best point lies against a wall of non-finite values, along which fun may fall further. "
    "Such a limit is best given as a constraint."
)
_BAD_GRADIENTS = (
    " There were NaN or infinite gradients at {} points with finite values. The usual cause is a "
    "jnp.where whose unused branch is not finite, or sqrt or a norm at zero: guard the input too."
)
_ONE_DRAW = (
    " This minimum belongs to one draw of the noise, and fun is its value under a fresh one. If the noise "
    "moves the minimum, raise samples to minimise the mean of many draws."
)
_NOISY = (
    " The function gave another value when it was called again, so it is noisy. x is only the luckiest "
    "point, and fun is from fresh calls there. To minimise the mean, pass stochastic=True, and take "
    "the randomness from the key."
)
_LOCAL = " It is a local minimum, reached by one descent from x0. The default solver looks for lower ones."
_SCANNED_BY_AN_EARLY_RELEASE = (
    " The minimum was found once, and scans along each parameter found nothing lower. "
    "Raise patience to look further."
)
_FULL = (
    " `minima` is full{}, and its last is about as good as its first, so there may be more. Raise keep, as "
    "in solver=Memetic(keep=32)."
)
_UNSCANNED = " The scan along {} was too long to finish, so a lower minimum may lie there. Narrow its range."


def message(result: Any) -> str:
    status = np.asarray(result.status)
    if status.ndim and (skipped := (status == Status.CONVERGED) & (np.asarray(result.nfev) == 0)).any():
        return f"The mask left out {skipped.sum()} of {status.size}.\n{message(result[~skipped])}".rstrip()
    cause = np.zeros_like(status) if result.cause is None else np.asarray(result.cause)
    reasons, counts = np.unique(np.stack([status.ravel(), cause.ravel()], 1), axis=0, return_counts=True)
    lines = [_CAUSES.get(cause, _MESSAGES[status]) for status, cause in reasons.tolist()]
    if np.ndim(result.status):
        lines = [f"{count} of {counts.sum()}: {line}" for count, line in zip(counts, lines, strict=True)]
    text = "\n".join(lines) + _confirmations(result)
    if result.cov is not None and status.size:
        text += of_fit(result)
    text += _of_minima(result)
    if result.unscanned is not None and status.size:
        text += naming(_UNSCANNED, result, flat(result, result.unscanned))
    if result.fun_stderr is not None and np.isnan(result.fun_stderr).any():
        text += _ONE_DRAW
    if result.noisy is not None:
        text += _NOISY
    if np.asarray(result.differences).any():
        text += _DIFFERENCES
    if np.asarray(result.against_wall).any():
        text += _WALL
    if bad := int(np.asarray(result.bad_grads).sum()):
        text += _BAD_GRADIENTS.format(bad)
    return text


def _confirmations(result: Any) -> str:
    """What a success is worth: what the fresh starts showed, and what the scans did."""
    converged = np.asarray(result.status) == Status.CONVERGED
    if result.local is not None and converged.any():
        return _LOCAL
    if result.minima is None or result.confirmations is None or result.noisy or not converged.any():
        return ""
    starts = np.asarray(result.confirmations)
    scans = np.zeros_like(starts) if result.scanned is None else np.asarray(result.scanned)
    if converged.ndim:
        alone = (converged & (starts < 2) & (scans == 0)).sum()
        return f"\n{alone} found their minimum once: raise patience to look further." if alone else ""
    found = f" The minimum was found by {starts} independent searches"
    if scans:
        scanned = "a scan" if scans == 1 else f"{scans} scans"
        found = found if starts > 1 else " One search reached the minimum"
        return f"{found}, and {scanned} along each parameter then found nothing lower."
    if starts > 1:
        return found + "."
    if result.scanned is None and result.unscanned is not None and not flat(result, result.unscanned).any():
        return _SCANNED_BY_AN_EARLY_RELEASE
    return " The minimum was found once, so raise patience to look further."


def _of_minima(result: Any) -> str:
    """A list that is full of lesser minima is usual. One that is full of the best may have left some out."""
    if result.minima is None or (values := np.asarray(result.minima.fun)).shape[-1] < 2:
        return ""
    best, last = values[..., 0], values[..., -1]
    with np.errstate(invalid="ignore"):
        full = last - best <= np.finfo(values.dtype).eps ** 0.5 * np.maximum(abs(best), 1)
    if result.rivals is not None:
        full = full | np.asarray(result.rivals)[..., -1]
    return _FULL.format(f" in {full.sum()} of the runs" if full.ndim else "") if full.any() else ""
