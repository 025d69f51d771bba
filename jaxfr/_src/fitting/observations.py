"""The data of a curve fit: checked, with its gaps found and its weights ready."""

import contextlib
import numbers
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.data import (
    broadcasts,
    columns,
    is_missing,
    is_table,
    namespace,
    point_axes,
    read,
    would_wrap,
)
from jaxfr._src.trees import PyTree, is_key, is_numeric, is_traced

NAN_POLICIES = ("raise", "omit")
_NAN = "{} is NaN. To fit the other points, pass nan_policy='omit'."
_INFINITE = "{} is infinite. Make it NaN, and pass nan_policy='omit'."


class Observations(NamedTuple):
    """Gaps hold harmless numbers, so that no NaN reaches a derivative."""

    xdata: PyTree
    ydata: Any
    present: Any  # like ydata; None if there can be no gap
    sigma: Any  # broadcasts to ydata, or None
    root: Any  # the Cholesky factor of a covariance matrix, or None

    def whitened(self, errors: jax.Array) -> jax.Array:
        """Errors like ydata, in units of their uncertainty; zero in the gaps."""
        errors = errors if self.present is None else jnp.where(self.present, errors, 0)
        if self.root is not None:
            root = self.root.astype(errors.dtype)
            return jax.scipy.linalg.solve_triangular(root, errors.ravel(), lower=True).reshape(errors.shape)
        return errors if self.sigma is None else errors / self.sigma

    @property
    def count(self) -> Any:
        """Of the real numbers to fit."""
        points = np.size(self.ydata) if self.present is None else self.present.sum()
        return points * (2 if np.iscomplexobj(self.ydata) else 1)


def observe(
    xdata: PyTree, ydata: Any, sigma: Any, nan_policy: str, checks: Checks
) -> tuple[Observations, PyTree]:
    """The observations, and their xdata again with other numbers in its gaps, or None if it can have none."""
    if nan_policy not in NAN_POLICIES:
        raise ValueError(f"nan_policy must be 'raise' or 'omit'; got {nan_policy!r}.")
    omit = nan_policy == "omit"
    ydata, gaps = _with_gaps(read("ydata", ydata), omit)
    if ydata.size == 0:
        raise ValueError("ydata is empty: there are fewer points than parameters.")
    leaves, structure = jax.tree.flatten(xdata, is_leaf=_is_list_of_numbers)
    others = list(leaves)
    for i, leaf in enumerate(leaves):
        leaves[i], others[i], spoilt = _predictor(leaf, ydata.shape, omit, checks)
        gaps = _either(gaps, spoilt)

    root = None
    if sigma is not None:
        sigma, missing = _with_gaps(read("sigma", sigma), omit)
        if _is_covariance(sigma.shape, ydata.shape):
            if missing is not None:  # a point with no variance is a gap; an unknown covariance is an error
                sigma = namespace(sigma).where(missing, np.nan, sigma)
                gaps = _either(gaps, missing.diagonal().reshape(ydata.shape))
            sigma, root = None, _root(sigma, gaps, checks)
        else:
            if missing is not None:
                gaps = _either(gaps, namespace(missing).broadcast_to(missing, ydata.shape))
            sigma = _finite(
                "sigma", sigma if gaps is None else namespace(gaps, sigma).where(gaps, 1, sigma), checks
            )
            checks.refuse(
                sigma <= 0,
                Cause.BAD_SIGMA,
                "sigma{} is zero or negative. It is a standard deviation: leave out points that have none.",
            )
    ydata = _finite("ydata", ydata if gaps is None else _filled(ydata, gaps), checks)
    xdata, refilled = (jax.tree.unflatten(structure, each) for each in (leaves, others))
    data = Observations(xdata, ydata, None if gaps is None else ~gaps, sigma, root)
    return data, refilled if any(map(operator.is_not, leaves, others)) else None


def _either(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a | b


def _is_list_of_numbers(node: Any) -> bool:
    """Whether it is a vector, or a list of such rows. A tuple of vectors stays a pytree."""
    if type(node) not in (list, tuple, range) or all(item is None for item in node):
        return False
    if type(node) is list and all(map(_is_list_of_numbers, node)):
        return len(set(map(len, node))) == 1
    return all(isinstance(a, numbers.Number) or is_missing(a) or (is_numeric(a) and not a.ndim) for a in node)


def _with_gaps(array: Any, omit: bool) -> tuple[Any, Any]:
    """The plain array, and where its gaps are, or None if it can have none."""
    masked = np.ma.getmaskarray(array) if np.ma.isMaskedArray(array) else None
    xp = namespace(array)
    return xp.asarray(array), _either(
        masked, xp.isnan(array if masked is None else array.data) if omit else None
    )


def _finite(name: str, array: Any, checks: Checks) -> Any:
    xp = namespace(array)
    checks.refuse(xp.isnan(array), Cause[f"NAN_IN_{name.upper()}"], name + _NAN)
    checks.refuse(xp.isinf(array), Cause.INFINITE_DATA, name + _INFINITE)
    return array if array.dtype.kind in "fc" else array.astype(float)


def _filled(array: Any, gaps: Any, across: tuple[int, ...] = (), last: Any = False) -> Any:
    """Each gap gets a copy of the first whole point, or of the last. A point spans the axis `across`."""
    xp, step = namespace(array, gaps), -1 if last else 1
    points = xp.moveaxis(array, across, [-1] * len(across))
    whole = xp.asarray(points.reshape(gaps.size, -1))[::step][xp.argmin(gaps.ravel()[::step])]
    whole = xp.where(gaps.all(), xp.ones_like(whole), whole).reshape(points.shape[gaps.ndim :])
    return xp.moveaxis(
        xp.where(gaps[..., None] if across else gaps, whole, points), [-1] * len(across), across
    )


def _predictor(leaf: Any, points: tuple[int, ...], omit: bool, checks: Checks) -> tuple[Any, Any, Any]:
    """A leaf of xdata with its gaps filled in two ways, and the points that they take out, or None."""
    if table := is_table(leaf):  # one number stands for each row
        array = np.zeros(len(leaf))
        for column in filter(is_numeric, columns(leaf).values()):
            array[np.nonzero(np.isnan(column))[0]] = np.nan
    elif is_key(leaf) or (array := _numbers_or_none(leaf)) is None:
        return leaf, leaf, None
    array, missing = _with_gaps(array, omit)
    xp = namespace(array)
    if not omit:
        unmasked = True if missing is None else ~missing
        checks.refuse(xp.isnan(array) & unmasked, Cause.NAN_IN_XDATA, "xdata" + _NAN)
    if not is_traced(array) and would_wrap(array):
        array = array.astype(float)
    whole = leaf if table or hasattr(type(leaf), "columns") else array  # a model may name columns
    if missing is None or not (is_traced(missing) or missing.any()):
        return whole, whole, None
    if (axes := point_axes(array.shape, points)) is None:
        checks.refuse(
            missing.any(),
            Cause.AMBIGUOUS_GAP,
            f"xdata has gaps, but its shape {np.shape(leaf)} does not say which of ydata's {points} they "
            "take out. Give it ydata's shape, or fill its gaps and put them in ydata.",
        )
        return whole, whole, None
    across, lacking = axes
    gaps = missing.any(across)
    first, last = (_filled(np.arange(len(leaf)) if table else array, gaps, across, end) for end in (0, 1))
    if table:
        first, last = leaf.take(first), leaf.take(last)
    return first, last, xp.broadcast_to(gaps.reshape(gaps.shape + (1,) * lacking), points)


def _numbers_or_none(leaf: Any) -> Any:
    """A scalar, or anything that holds no numbers, reaches the model as it is."""
    with contextlib.suppress(TypeError):
        if _is_list_of_numbers(leaf) or hasattr(type(leaf), "__array__") or is_traced(leaf):
            return array if (array := read("xdata", leaf)).ndim else None
    return None


def _is_covariance(shape: tuple[int, ...], points: tuple[int, ...]) -> bool:
    size = int(np.prod(points))
    if not broadcasts(shape, points) and shape != (size, size):
        raise ValueError(
            f"sigma has shape {shape}. Give a number, an array of ydata's shape {points}, or a covariance "
            f"matrix of shape {(size, size)}."
        )
    return not broadcasts(shape, points)


def _root(covariance: Any, gaps: Any, checks: Checks) -> Any:
    """A gap gets the row and column of the identity, which leaves the other points their own covariance."""
    xp = namespace(covariance, gaps)
    covariance = covariance.astype(xp.promote_types(covariance.dtype, jax.dtypes.canonicalize_dtype(float)))
    if gaps is not None:
        covariance = xp.where(gaps.ravel()[:, None] | gaps.ravel(), np.eye(gaps.size), covariance)
    checks.refuse(
        ~xp.isfinite(covariance),
        Cause.BAD_COVARIANCE,
        "sigma{} is NaN, masked or infinite. To leave a point out of a covariance matrix, make its variance "
        "NaN and pass nan_policy='omit'.",
    )
    try:
        root = xp.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        root = np.nan * covariance
    lopsided = (
        xp.abs(covariance - covariance.T.conj()).max()
        > np.finfo(np.float32).eps ** 0.5 * xp.abs(covariance).max()
    )
    checks.refuse(
        xp.isnan(root).any() | lopsided,
        Cause.BAD_COVARIANCE,
        "sigma, as a covariance matrix, must be symmetric and positive definite.",
    )
    return root
