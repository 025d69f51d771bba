"""The host engine's only compiled code: the user's function and its derivatives, over a block of points."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfr._src.engine.model import CACHED_FUNCTIONS, Data, Model
from jaxfr._src.engine.pointwise import box_for, whole
from jaxfr._src.portable.arrays import take
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import PyTree

COMMON_BLOCK = 8  # every screen, scan and probe takes a multiple of this many points
CALLED_BLOCK, CALLED_ELEMENTS = 64, 2**17  # points for a NumPy function, unless their arrays are larger
FORMS = 3  # in which a run compiles fun: its value, its derivatives, and what the result needs at the end


class _Compilations(threading.local):
    count = 0  # by which a time limit can leave them out


compilations = _Compilations()


def in_blocks(
    at_point: Callable[..., Any], model: Model, box: Box, data: Data, key: Any, points: np.ndarray, size: int
) -> PyTree:
    """Apply a function of `pointwise` to each point, and return NumPy arrays.

    Each new shape compiles fun again, so points go `size` at a time where they can. None is added as
    padding, which would run fun where nobody asked.
    """
    if model.differences and (by_differences := getattr(at_point, "by_differences", None)):
        return by_differences(model, box, functools.partial(_wholes, model, box, data, key), points)
    function = functools.partial(_compiled(at_point, model), box_for(at_point, model, box), data, key)
    size = math.gcd(len(points), COMMON_BLOCK) if len(points) % size else size
    if len(points) == size:
        return jax.tree.map(np.asarray, function(points))
    blocks = [function(points[start : start + size]) for start in range(0, len(points), size)]
    return jax.tree.map(lambda *parts: np.concatenate([np.asarray(part) for part in parts]), *blocks)


def _wholes(model: Model, box: Box, data: Data, key: Any, points: np.ndarray) -> PyTree:
    """Rows of NaN cost a NumPy function nothing, so they can fill the last block."""
    size = CALLED_BLOCK if model.footprint * CALLED_BLOCK <= CALLED_ELEMENTS else COMMON_BLOCK
    spare = np.full((-len(points) % size * model.skips, points.shape[1]), np.nan, points.dtype)
    found = in_blocks(whole, model, box, data, key, np.concatenate([points, spare]), size)
    return take(found, slice(len(points)))


@functools.lru_cache(FORMS * CACHED_FUNCTIONS)
def _compiled(at_point: Callable[..., Any], model: Model) -> Callable[..., Any]:
    def on_block(box: Box, data: Data, key: Any, points: jax.Array) -> PyTree:
        compilations.count += 1
        return jax.vmap(lambda x: at_point(model, box, data, key, x))(points)

    return jax.jit(on_block)
