"""The data of a curve fit: checked, with its gaps found and its weights ready."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.trees import PyTree, as_array, is_numeric, is_traced

NAN_POLICIES = ("raise", "omit")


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


def observe(xdata: PyTree, ydata: Any, sigma: Any, nan_policy: str, checks: Checks) -> Observations:
    if nan_policy not in NAN_POLICIES:
        raise ValueError(f"nan_policy must be 'raise' or 'omit'; got {nan_policy!r}.")
    omit = nan_policy == "omit"
    ydata, gaps = _array("ydata", ydata, omit, checks)
    if ydata.size == 0:
        raise ValueError("ydata is empty: there are fewer points than parameters.")
    leaves, structure = jax.tree.flatten(xdata, is_leaf=_is_list_of_numbers)
    for i, leaf in enumerate(leaves):
        is_array = is_numeric(as_array(leaf)) and np.ndim(leaf) > 0
        if _is_list_of_numbers(leaf) or (
            is_array and not hasattr(leaf, "columns")
        ):  # a model may name columns
            leaves[i], missing = _array("xdata", leaf, omit, checks, whole=True)
            gaps = _either(gaps, None if missing is None else _on_points(missing, ydata.shape))

    root = None
    if sigma is not None and _is_covariance(np.shape(sigma), ydata.shape):
        sigma, root = None, _root(_array("sigma", sigma, omit, checks)[0], gaps, checks)
    elif sigma is not None:
        sigma, missing = _array("sigma", sigma, omit, checks)
        gaps = _either(gaps, None if missing is None else _module(missing).broadcast_to(missing, ydata.shape))
        sigma = sigma if gaps is None else _module(gaps, sigma).where(gaps, 1, sigma)
        checks.refuse(
            sigma <= 0,
            Cause.BAD_SIGMA,
            "sigma{} is zero or negative. It is a standard deviation: leave out points that have none.",
        )
    present = None if gaps is None else ~gaps
    return Observations(jax.tree.unflatten(structure, leaves), ydata, present, sigma, root)


def _module(*arrays: Any) -> Any:
    """Concrete data stays in NumPy, so that it can be checked under jit too."""
    return jnp if is_traced(arrays) else np


def _either(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a | b


def _is_list_of_numbers(node: Any) -> bool:
    if type(node) not in (list, tuple, range) or not len(node):
        return False
    return all(is_numeric(item) and np.ndim(item) == 0 for item in node)


def _array(name: str, given: Any, omit: bool, checks: Checks, whole: bool = False) -> tuple[Any, Any]:
    """Finite numbers, and where there were none, or None. `whole` keeps integers, which may be indices."""
    xp = _module(given)
    masked = np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else None
    array = xp.asarray(given)
    if array.dtype.kind not in "biufc":
        try:
            array = (
                np.asarray(given.to_numpy(float, na_value=np.nan) if array.dtype == object else None) + 0.0
            )
        except (AttributeError, TypeError, ValueError):
            raise TypeError(f"{name} must hold numbers; its dtype is {array.dtype}.") from None
    if array.dtype.kind in "biu" and not whole:
        array = array.astype(float)
    missing = _either(masked, xp.isnan(array) if omit and array.dtype.kind in "fc" else None)
    if missing is not None:
        array = xp.where(missing, xp.nan_to_num(array.ravel()[xp.argmin(missing)]), array)
    checks.refuse(
        xp.isnan(array),
        Cause[f"NAN_IN_{name.upper()}"],
        name + "{} is NaN. To fit the other points, pass nan_policy='omit'.",
    )
    if not whole:
        checks.refuse(
            xp.isinf(array),
            Cause.INFINITE_DATA,
            name + "{} is infinite. Make it NaN, and pass nan_policy='omit'.",
        )
    return array, missing


def _on_points(missing: Any, shape: tuple[int, ...]) -> Any:
    """The points of ydata that a gap in xdata spoils. Predictors may lie along its first or last axis."""
    xp = _module(missing)
    for candidate in (missing, missing.any(axis=0), missing.any(axis=-1)):
        if _broadcasts(candidate.shape, shape) and candidate.ndim:
            return xp.broadcast_to(candidate, shape)
    if not is_traced(missing) and missing.any():
        raise ValueError(
            f"xdata has gaps, but its shape {missing.shape} does not say which of ydata's {shape} they spoil."
        )
    return None


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False))


def _is_covariance(shape: tuple[int, ...], points: tuple[int, ...]) -> bool:
    size = int(np.prod(points))
    if not _broadcasts(shape, points) and shape != (size, size):
        raise ValueError(
            f"sigma has shape {shape}. Give a number, an array of ydata's shape {points}, or a covariance "
            f"matrix of shape {(size, size)}."
        )
    return not _broadcasts(shape, points)


def _root(covariance: Any, gaps: Any, checks: Checks) -> Any:
    """A gap gets the row and column of the identity, which leaves the other points their own covariance."""
    xp = _module(covariance, gaps)
    if gaps is not None:
        covariance = xp.where(gaps.ravel()[:, None] | gaps.ravel(), np.eye(gaps.size), covariance)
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
