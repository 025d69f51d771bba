"""The host engine's only compiled code: the user's function and its derivatives, over a block of points."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import numpy as np

from jaxfr._src.arrays.portable import Array, possibly, take
from jaxfr._src.evaluation.evaluator import COMMON_BLOCK, AtPoint, Evaluator, Given
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS, Data, Model
from jaxfr._src.evaluation.pointwise import Found, box_for, errors, value, whole
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import PyTree

VALUES_BLOCK = 32  # points in one call for values alone. Every screen and probe takes a multiple of this
CALLED_BLOCK, CALLED_ELEMENTS = 64, 2**17  # points for a NumPy function, unless their arrays are larger
FORMS = 3  # in which a run compiles fun: its value, its derivatives, and what the result needs at the end


class _Compilations(threading.local):
    count = 0  # by which a time limit can leave them out


compilations = _Compilations()


@dataclasses.dataclass(frozen=True)
class HostEvaluator(Evaluator):
    def in_blocks_of(self, points: int) -> Self:
        return dataclasses.replace(self, block=points)

    def spare_copies(self, model: Model, left: Array) -> int:
        """A few more evaluations cost less than compiling again."""
        is_few = self.block <= min(COMMON_BLOCK, self.at_once(model, model.layout.size))
        return self.block if is_few and not model.on_host and not possibly(left < self.block) else 0

    def apply(self, at_point: AtPoint, given: Given, points: Array) -> Any:
        return in_blocks(at_point, *given, points, VALUES_BLOCK if at_point is value else self.block)

    def at(self, at_point: AtPoint, given: Given, x: Array, copies: int) -> Any:
        points = given.box.xp.broadcast_to(x, (copies, len(x)))
        return take(self.in_blocks_of(copies).apply(at_point, given, points), 0)

    def columns(self, given: Given, points: Array) -> Found:
        return self.apply(errors, given, points)

    @staticmethod
    def chunk_sizes(most: int) -> Iterable[int]:
        """Each shape is compiled, and powers of two suit all of a run's lengths."""
        return (2**k for k in reversed(range(most.bit_length())))


def in_blocks(
    at_point: AtPoint, model: Model, box: Box, data: Data, key: Any, points: np.ndarray, size: int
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
