"""Covariances that take the noise from each observation's score, and not from the model of the noise.

An observation moves the fit by its influence: its score, times the inverse of the curvature. The sandwich
of White (1980) sums the squares of the influences, and Newey and West (1987) add their neighbours' products.
"""

import math

import jax
import numpy as np

from jaxfr._src.arrays.portable import Array, clip, constant, finite_or, matmul, namespace
from jaxfr._src.fitting.algebra import Algebra
from jaxfr._src.fitting.losses import ROBUST
from jaxfr._src.problem.parts import Squares
from jaxfr._src.trees import PyTree

COV_TYPES = (None, "sandwich", "hac")
BARTLETT = 1.1447  # Andrews' (1991) factor for the best width of this window
WIDEST = 4  # windows, at least, in the data: the scores sum to zero, so a wider one loses their variance
QUARTILE = 0.6745  # the median size of a unit normal
SOFT = 2  # noise of more than this many f_scales leaves too few residuals in the core of a robust loss


def of_squares(
    squares: Squares, jacobian: Array, inverse: Array, loss: str, correlated: bool, algebra: Algebra
) -> Array:
    """The covariance of a sum of squares, from the `inverse` of JᵀWJ for the search's weights W."""
    xp, order = namespace(jacobian), _in_sequence(squares.residuals)
    observed, count = jacobian[: len(order)], len(order)
    if loss in ROBUST:
        excess = _curvature(loss, squares.errors[:count], squares.f_scale) - squares.weights[:count]
        eye = xp.eye(len(inverse), dtype=inverse.dtype)
        inverse = algebra.solve(
            eye + matmul(matmul(inverse, observed.T), excess[:, None] * observed), inverse
        )
    scores = (squares.pull[:count, None] * observed).astype(inverse.dtype)
    if correlated:  # the points on either side of a gap are neighbours
        is_gap = ((observed == 0).all(-1) & (squares.errors[:count] == 0))[order]
        scores = scores[order][is_gap.argsort(stable=True)]
    return of_scores(scores, jacobian[count:], inverse, correlated)


def lone(squares: Squares, jacobian: Array, weights: Array, inverse: Array) -> Array:
    """The parameters that a point of full leverage moves. Its residual is zero, whatever its noise."""
    xp, eps = namespace(jacobian), np.finfo(inverse.dtype).eps
    rows = constant(xp.sqrt(weights)[..., None] * jacobian)[: len(_in_sequence(squares.residuals))]
    influences = matmul(rows, constant(inverse))
    is_fitted_exactly = (influences * rows).sum(-1) > 1 - eps**0.5
    return xp.where(is_fitted_exactly[:, None], influences**2, 0).sum(0) > eps**0.5 * xp.diag(inverse)


def of_scores(scores: Array, prior: Array, inverse: Array, correlated: bool) -> Array:
    """The deviations of a prior, whose slopes are the rows of `prior`, are known to have unit variance."""
    influences = matmul(scores, inverse)
    rows = _in_windows(influences) if correlated else influences
    if len(prior):
        rows = namespace(rows).concatenate([rows, matmul(prior, inverse)])
    return matmul(rows.T, rows)


def _in_windows(influences: Array) -> Array:
    """Their sums over a moving window, whose squares hold each lag with Bartlett's weight.

    The width is Andrews' for an autoregression, at the strongest correlation of any parameter's influence.
    """
    xp, count = namespace(influences), len(influences)
    unit = constant(influences)
    unit = finite_or(unit / abs(unit).max(0), 0)
    serial = finite_or((unit[1:] * unit[:-1]).sum(0) / (unit**2).sum(0), 0)
    strength, widest = abs(2 * serial / (1 - serial**2)).max(), max(count // WIDEST, 1)
    seen = (unit != 0).any(-1).sum().astype(unit.dtype)
    width = clip(
        xp.round(BARTLETT * (strength**2 * seen) ** (1 / 3)), 1, xp.maximum(xp.floor(seen / WIDEST), 1)
    )
    sums = xp.concatenate([xp.zeros_like(influences[:1]), influences.cumsum(0)])
    ends = np.arange(1, count + widest, dtype=np.int32)
    starts = clip(ends - width.astype(np.int32), 0, count)
    return (sums[np.minimum(ends, count)] - sums[starts]) / xp.sqrt(width)


def _curvature(loss: str, errors: Array, f_scale: Array) -> Array:
    """Half the second derivative of a robust loss at each error.

    If the noise is much wider than f_scale, the fit sits in a pit that a few residuals make by chance, and
    which says nothing of its scatter. The curvature is then taken over a step as long as the noise.
    """
    xp, sizes = namespace(errors), abs(constant(errors / f_scale))
    gaps = (sizes == 0).sum()
    spread = xp.sort(sizes)[xp.minimum((gaps + len(sizes)) // 2, len(sizes) - 1)] / QUARTILE
    step = xp.maximum(spread, SOFT)
    behind, here, ahead = (ROBUST[loss]((errors / f_scale + k * step) ** 2) for k in (-1, 0, 1))
    return xp.where(spread > SOFT, (behind[0] - 2 * here[0] + ahead[0]) / (2 * step**2), here[2])


def _in_sequence(residuals: PyTree) -> np.ndarray:
    """The index of each real residual, with neighbours along an array's longest axis next to each other."""
    pieces, start = [], 0
    for leaf in jax.tree.leaves(residuals):
        for _ in range(1 + (leaf.dtype.kind == "c")):
            shape = leaf.shape or (1,)
            index = start + np.arange(math.prod(shape)).reshape(shape)
            pieces.append(np.moveaxis(index, np.argmax(shape), -1).ravel())
            start += index.size
    return np.concatenate(pieces)
