"""Which other minima fit about as well as the best, and are not the same curve in other terms."""

import numpy as np

from jaxfr._src.engine.arrays import Array, finite_or, namespace, outer
from jaxfr._src.problem.box import Box

AS_GOOD = 6  # units of χ²: a likelihood ratio of 20
NEAR, EXACTLY = 4, 0.1  # standard errors within which two values match, and where a match may well be chance


def rivals(box: Box, best: Array, stderr: Array, others: Array, rises: Array) -> Array:
    """Which rows of `others`, whose `rises` are in units of χ², hold a value that `best` does not.

    Swapping parts, flipping a sign and wrapping a phase bring no new value. An alias of a frequency does.
    """
    xp, itself = namespace(best), np.eye(len(best), dtype=bool)
    alike = (box.lower[:, None] == box.lower) & (box.upper[:, None] == box.upper)
    likely = itself | (alike & (NEAR * stderr < abs(best)))
    exactly = EXACTLY * finite_or(stderr, 0) + np.finfo(best.dtype).eps ** 0.5 * abs(best)
    within = exactly + xp.where(likely, (NEAR - EXACTLY) * stderr, 0)

    mine, is_angle = others[..., None], (box.scale >= np.pi) & (box.scale <= 4 * np.pi)
    wrapped = outer(is_angle, is_angle) & (abs((mine - best + np.pi / 2) % np.pi - np.pi / 2) <= within)
    apart = abs(abs(mine) - abs(best))
    matched = (wrapped | (apart <= within)).any(-1)
    # When the parts of a mixture swap, a share w becomes 1 − w.
    swapped = ((apart <= exactly) & ~itself & (stderr > 0)).any(-1).sum(-1, keepdims=True) >= 2
    is_share = (box.lower >= 0) & (box.upper <= 1)
    return (rises <= AS_GOOD) & ~(matched | (swapped & is_share)).all(-1) & ~xp.isnan(stderr).any()
