"""What the end of a fit notes about each standard error, for the message and the p-value to read."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.trees import is_traced


class Remark(enum.IntFlag):
    """The bits of `Result.remarks`. They are stored in files, and never change."""

    CHI_SQUARED = 1  # the noise is known, and fun is a χ² or a deviance
    COUNTS = 2  # the loss is Poisson's
    SANDWICH = 4  # the error allows for uneven noise,
    HAC = 8  # and for correlated noise
    UNDERSTATED = 16  # a robust loss has made it much smaller than the sandwich's
    SLOPELESS = 32  # no residual changes along the parameter
    COARSE = 64  # rounding rivals the noise
    ROUGH = 128  # differences along the parameter failed
    STUCK = 256  # NaN slopes kept the refits of its profile from moving
    OUT_OF_RANGE = 512  # the squares of the residuals or of their slopes underflow or overflow
    LONE = 1024  # it rests on a point that it fits exactly, so a sandwich cannot give its error


def remarked(fit: Any, remark: Remark) -> Any:
    """Which parameters have the remark. A file of an early release has none."""
    if fit.remarks is None:
        return np.zeros(np.shape(fit.cov)[:-1], bool)
    return (fit.remarks if is_traced(fit.remarks) else np.asarray(fit.remarks)) & int(remark) != 0


def pvalue(fit: Any) -> Any:
    """The upper tail of the χ² distribution at `fun`, or NaN where that is not the distribution of fun."""
    if fit.dof is None:
        return np.full(np.shape(fit.fun), np.nan, fit.fun.dtype)[()]
    tested = remarked(fit, Remark.CHI_SQUARED)[..., 0]
    if is_traced((fit.fun, fit.dof, tested)):
        tail = jax.scipy.stats.chi2.sf(fit.fun, jnp.maximum(fit.dof, 1).astype(fit.fun.dtype))
        return jnp.where(tested & (fit.dof > 0), tail, np.nan)
    fun, dof = np.asarray(fit.fun), np.asarray(fit.dof)
    if not (tested := tested & (dof > 0)).any():
        return np.full_like(fun, np.nan)[()]
    from scipy import special  # most calls need not pay for its import

    return np.where(tested, special.chdtrc(np.maximum(dof, 1), fun.astype(float)), np.nan).astype(fun.dtype)[
        ()
    ]
