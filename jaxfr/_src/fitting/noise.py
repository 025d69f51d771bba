"""Reading the noise of a curve fit, where it is a covariance matrix or lies in xdata."""

from typing import Any

import jax
import numpy as np

from jaxfr._src.fitting import gaps, sets
from jaxfr._src.fitting.gaps import in_one_call
from jaxfr._src.fitting.labels import deviation_of
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.data import broadcasts, is_table, point_axes, xp_for
from jaxfr._src.trees import is_traced


def is_matrix(name: str, sigma: Any, ydata: Any) -> bool:
    if sets.is_covariance(sigma.shape, ydata.shape):
        return True
    if not broadcasts(sigma.shape, ydata.shape):
        raise ValueError(
            f"sigma{name} has shape {sigma.shape}. Give a number, an array of ydata's shape {ydata.shape}, "
            f"or a covariance matrix of shape {(ydata.size, ydata.size)}."
        )
    if np.iscomplexobj(sigma) and (is_traced(sigma) or np.any(abs(sigma.imag) > 0)):
        raise TypeError(
            f"sigma{name} is complex, but one real deviation serves both parts of a point. If the parts have "
            "their own, fit them as two data sets, such as {'real': y.real, 'imag': y.imag}."
        )
    return False


def root_of(name: str, covariance: Any, checks: Checks) -> Any:
    root, unknown, unfit = _factored(covariance)
    checks.refuse(
        unknown,
        Cause.BAD_COVARIANCE,
        f"sigma{name}{{}} is NaN, masked or infinite. To leave a point out of a covariance matrix, make its "
        "variance NaN and pass nan_policy='omit'.",
    )
    message = f"sigma{name}, as a covariance matrix, must be symmetric and positive definite."
    checks.refuse(unfit, Cause.BAD_COVARIANCE, message)
    return root


@in_one_call()
def _factored(covariance: Any) -> tuple[Any, Any, Any]:
    """The Cholesky factor, which entries are not finite, and whether it is no covariance matrix."""
    xp = xp_for(covariance)
    covariance = covariance.astype(xp.promote_types(covariance.dtype, jax.dtypes.canonicalize_dtype(float)))
    try:
        root = xp.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        root = np.nan * covariance
    with np.errstate(invalid="ignore"):
        asymmetry = abs(covariance - covariance.T.conj()).max()
    lopsided = asymmetry > np.finfo(np.float32).eps ** 0.5 * abs(covariance).max()
    return root, ~xp.isfinite(covariance), xp.isnan(root).any() | lopsided


def x_errors(
    name: str, deviation: Any, leaf: Any, shapes: list[tuple[int, ...]], omit: bool, checks: Checks
) -> tuple[list[Any], tuple[Any, ...], tuple[int, ...] | None] | None:
    """The errors of each predictor in a leaf of xdata, and the points that their gaps take out.

    If each point has predictors of its own, it gives too the axis, if any, that runs over those.
    """
    if is_table(leaf):
        raise TypeError(f"x_sigma needs arrays, but xdata{name} is a table. Pass its columns in a dict.")
    if (array := gaps.array_or_none(leaf)) is None:
        return None
    errors = deviation_of(f"x_sigma{name}", deviation, f"xdata{name}", leaf)
    ways = [way for shape in shapes if (way := point_axes(array.shape, shape))]
    if not ways or not broadcasts(errors.shape, array.shape) or np.iscomplexobj(errors):
        raise ValueError(
            f"x_sigma{name} must be real and broadcast to xdata{name}, which must have an entry or a row "
            f"for each point. Their shapes are {errors.shape} and {array.shape}, and ydata's is {shapes[0]}. "
            "Give None for a part of xdata that is exact."
        )
    errors = errors * np.ones(array.shape)
    found = gaps.predictor(f"x_sigma{name}", errors, shapes, omit, checks)
    message = (
        f"x_sigma{name}{{}} is negative or infinite. It is a standard deviation, and zero for an exact point."
    )
    checks.refuse_if(_is_no_deviation, (found.filled,), Cause.BAD_X_SIGMA, message)
    across = ways[0][0]
    own = across if shapes == [tuple(np.delete(array.shape, across))] else None
    if not across:
        return [found.filled], found.gaps, own
    which = np.indices(array.shape, sparse=True)[across[0]]
    return [found.filled * (which == k) for k in range(array.shape[across[0]])], found.gaps, own


def _is_no_deviation(array: Any) -> Any:
    return ~((array >= 0) & (array < np.inf))
