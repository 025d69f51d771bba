"""The part of a fit's message that says when its residuals belie the noise that its errors assume.

A sign is remarked on only if chance can hardly explain it, and it also matters for the errors.
"""

from typing import Any

import jax
import numpy as np

from jaxfr._src.results.naming import flat, naming, share
from jaxfr._src.results.remarks import Remark, remarked

CHANCE = 0.002  # of a false alarm, from each of the three tests
SERIAL = 0.25  # a correlation between neighbours from which the errors may be a third too small
HIGH, LOW = 1.2, 0.5  # reduced χ² from which they are a tenth too small, or half too large
HIGH_DEVIANCE = 1.6  # that of a count or two in each bin is 1.15 for a right model, and not 1
NOISELESS = 1e-4  # a reduced χ² below this is of data that was made with no noise
EXACT_POWER = 0.75  # of eps: relative errors below this are those of rounding

_CORRELATED = (
    " Neighbouring residuals are correlated{}, so the standard errors may be {}too small. Improve the "
    "model, or pass cov_type='hac'."
)
_TOO_HIGH = (
    " The {} is too high for the noise{}, so the standard errors are {}too small. Improve the model{}, or "
    "pass cov_type='sandwich'."
)
_TOO_LOW = (
    " The reduced χ² is too low for the noise{}, so the standard errors are {}too large. Check sigma, or "
    "leave out absolute_sigma."
)
_UNDERSTATED = (
    " The robust loss makes the standard error of {} much too small, as it does if f_scale is far below the "
    "noise. Raise f_scale to the size of the noise, or pass cov_type='sandwich'."
)


def of_residuals(fit: Any, found: np.ndarray) -> str:
    if fit.dof is None or fit.remarks is None:
        return ""
    with np.errstate(all="ignore"):
        reduced = np.asarray(fit.fun, float) / np.asarray(fit.dof)
        judged = found & (np.asarray(fit.dof) > 0) & ~is_exact(fit)
        text = _of_chi_squared(fit, reduced, judged & ~remarked(fit, Remark.SANDWICH)[..., 0])
        text += _of_correlation(fit, judged & ~remarked(fit, Remark.HAC)[..., 0])
    return text + naming(_UNDERSTATED, fit, remarked(fit, Remark.UNDERSTATED) & judged[..., None])


def is_exact(fit: Any) -> np.ndarray:
    """Whether the residuals are mere rounding, as they are if half of the errors are."""
    x, stderr = flat(fit, fit.x), flat(fit, fit.stderr)
    with np.errstate(all="ignore"):
        rounding = (stderr > 0) & (stderr <= np.finfo(x.dtype).eps ** EXACT_POWER * abs(x))
        exact = 2 * rounding.sum(-1) >= (stderr > 0).sum(-1)
        if fit.dof is None:
            return np.zeros_like(exact)
        noiseless = np.asarray(fit.fun) <= NOISELESS * np.asarray(fit.dof)
    return np.where(remarked(fit, Remark.CHI_SQUARED)[..., 0], noiseless, exact)


def _of_chi_squared(fit: Any, reduced: np.ndarray, judged: np.ndarray) -> str:
    counts, pvalue = remarked(fit, Remark.COUNTS)[..., 0], np.where(judged, fit.pvalue, np.nan)
    high = _unlikely(pvalue) & (reduced > np.where(counts, HIGH_DEVIANCE, HIGH))
    low = _unlikely(1 - pvalue) & (reduced < LOW) & ~counts  # sparse counts have a low deviance
    text = ""
    if high.any():
        name, check = ("reduced deviance", "") if counts.all() else ("reduced χ²", ", check sigma")
        text += _TOO_HIGH.format(name, share(high) or f" ({reduced:.3g})", _times(reduced**0.5), check)
    if low.any():
        text += _TOO_LOW.format(share(low) or f" ({reduced:.3g})", _times(reduced**-0.5))
    return text


def _of_correlation(fit: Any, judged: np.ndarray) -> str:
    """The products of neighbours are weighed against their own scatter, so uneven noise raises no alarm."""
    batch, sums = judged.shape, []
    for leaf in map(np.asarray, jax.tree.leaves(fit.residuals)):
        if leaf.ndim > len(batch):
            rows = np.moveaxis(leaf, len(batch) + int(np.argmax(leaf.shape[len(batch) :])), -1)
            rows = rows.astype(np.result_type(rows, float))  # fourth powers overflow float32
            rows = np.take_along_axis(rows, (rows == 0).argsort(stable=True), -1)  # the gaps go last
            products = (rows[..., 1:] * rows[..., :-1].conj()).real
            sums.append([a.reshape(*batch, -1).sum(-1) for a in (products, products**2, abs(rows) ** 2)])
    if not sums:
        return ""
    total, scatter, squares = np.sum(sums, 0)
    serial = total / squares
    if not (matters := judged & (serial > SERIAL)).any():
        return ""
    from scipy import special  # most calls need not pay for its import

    if not (correlated := matters & _unlikely(special.ndtr(-total / np.sqrt(scatter)))).any():
        return ""
    times = _times(np.sqrt((1 + serial) / (1 - serial)))
    return _CORRELATED.format(share(correlated) or f" ({serial:+.2f})", times)


def _unlikely(pvalues: np.ndarray) -> np.ndarray:
    """By Benjamini and Hochberg's rule, a batch of sound fits is as seldom doubted as one fit is."""
    ordered = np.sort(np.ravel(pvalues))
    passing = ordered[ordered <= CHANCE * np.arange(1, ordered.size + 1) / ordered.size]
    return pvalues <= (passing[-1] if passing.size else -1)


def _times(factor: np.ndarray) -> str:
    return "" if np.ndim(factor) else f"about {float(f'{factor:.2g}'):g} times "
