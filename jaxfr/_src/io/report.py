"""How a result reads: its message, and the table of a fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.problem.causes import Cause
from jaxfr._src.problem.layout import coordinate_names, flat_numbers, is_coordinate
from jaxfr._src.solver import Status
from jaxfr._src.trees import PyTree, is_key

MOST_ROWS = 40  # of a fit's table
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
_ON_A_BOUND = (
    " A bound stopped {}. The standard error is 0 there, and the other errors take that value as known, so "
    "they may be too small. Widen the bound, or pass confidence= for intervals that allow for it."
)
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
        text += _naming(_UNDETERMINED, result, np.isinf(np.diagonal(np.asarray(result.cov), 0, -2, -1)))
        text += _naming(_ON_A_BOUND, result, _flat(result, result.at_bound))
    if result.unscanned is not None and status.size:
        text += _naming(_UNSCANNED, result, _flat(result, result.unscanned))
    if np.any(result.differences):
        text += _DIFFERENCES
    if np.any(result.against_wall):
        text += _WALL
    if bad := int(np.asarray(result.bad_grads).sum()):
        text += _BAD_GRADIENTS.format(bad)
    return text


def _confirmations(result: Any) -> str:
    """What a success is worth, from a solver that counts its confirmations."""
    converged = np.asarray(result.status) == Status.CONVERGED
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
    names = [name for name, flag in zip(_names(result), anywhere, strict=True) if flag]
    listing = ", ".join(names[:MOST_NAMED]) + ", …" * (len(names) > MOST_NAMED)
    share = f" in {flags.any(axis=-1).sum()} of the fits" if flags.ndim > 1 else ""
    return sentence.format(listing + share) if names else ""


def _names(result: Any) -> list[str]:
    def member(leaf: Any) -> Any:
        return np.empty(np.shape(leaf)[np.ndim(result.status) :]) if is_coordinate(leaf) else leaf

    return list(result.names or coordinate_names(jax.tree.map(member, result.x)))


def summary(result: Any, fields: list[str]) -> str:
    """A line for each field. A single fit gets a table in the place of x."""
    is_fit = result.cov is not None and np.ndim(result.cov) == 2 and len(result.cov) <= MOST_ROWS
    shown = [name for name in fields if not (is_fit and name in ("x", "stderr"))]
    rows = {"message": message(result)} | {name: _brief(getattr(result, name)) for name in shown}
    width = max(8, *map(len, rows))
    lines = [
        f"{name:>{width}}: " + text.replace("\n", "\n" + " " * (width + 2)) for name, text in rows.items()
    ]
    return "\n".join([*lines, "", *_table(result)] if is_fit else lines)


def _table(result: Any) -> list[str]:
    names, columns = _names(result), map(flat_numbers, (result.x, result.stderr, result.at_bound))
    width = max(len("parameter"), *map(len, names))
    lines = [f"{'parameter':<{width}}  {'value':>14}  {'± stderr':>10}"]
    for name, value, error, at_bound in zip(names, *columns, strict=True):
        fixed = "held" if error == 0 and result.fun > 0 else ""
        remark = "on a bound" if at_bound else "not determined by the data" if np.isinf(error) else fixed
        lines.append(f"{name:<{width}}  {value:>14.7g}  {error:>10.3g}  {remark}".rstrip())
    reduced = f"{float(result.fun) / int(result.dof):.4g}" if result.dof > 0 else "undefined"
    return [*lines, f"reduced χ² = {reduced}, with {result.dof} degrees of freedom"]


class _Verbatim(str):
    __repr__ = str.__str__


def _brief(tree: PyTree) -> str:
    def show(leaf: Any) -> str:
        if not hasattr(leaf, "dtype") or is_key(leaf):  # a held leaf of x
            return _Verbatim(repr(leaf))
        if np.ndim(leaf) == 0 and jnp.issubdtype(leaf.dtype, jnp.floating):
            return _Verbatim(f"{float(leaf):.{np.finfo(leaf.dtype).precision // 2 + 4}g}")
        return _Verbatim(np.array2string(np.asarray(leaf), precision=6, threshold=12, separator=", "))

    return str(jax.tree.map(show, tree))
