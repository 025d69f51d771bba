"""A stochastic model over many draws. Their mean is as smooth as one of them, so any solver can search it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, take
from jaxfr._src.evaluation.evaluator import CPU_ELEMENTS
from jaxfr._src.evaluation.keys import typed_key
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS, Data, Model
from jaxfr._src.jaxprs import abstract
from jaxfr._src.problem.parts import Parts
from jaxfr._src.trees import PyTree

SEARCHED, FRESH = 0, 1  # two streams of keys. A run's own draws count down from the top, and meet neither


@dataclasses.dataclass(frozen=True)
class Draws:
    model: Model
    count: int
    chunk_size: int | None

    def each(self, x: Array, data: Data, words: Array, stream: int) -> tuple[Array, Parts]:
        """The value and the parts under each draw. Fewer draws are the first of more."""
        key = jax.random.fold_in(typed_key(words), stream)

        def one(index: Array) -> tuple[Array, Parts]:
            return self.model.with_parts(x, data, jax.random.fold_in(key, index))

        indices = jnp.arange(self.count, dtype=jnp.uint32)
        if self._at_once == self.count:
            return jax.vmap(one)(indices)
        return jax.lax.map(one, indices, batch_size=self._at_once)

    @property
    def _at_once(self) -> int:
        return min(self.chunk_size or max(CPU_ELEMENTS // self.model.footprint, 1), self.count)


@functools.lru_cache(CACHED_FUNCTIONS)
def averaged(draws: Draws, closed_over: int) -> Model:
    """The model of the mean, which is not stochastic. Its data is that of one draw, and then a key."""
    model = draws.model

    def flat(*inputs: Any) -> list[Array]:
        data = list(inputs[:closed_over]), list(inputs[closed_over + 1 : -1])
        return jax.tree.leaves(mean(*draws.each(inputs[closed_over], data, inputs[-1], SEARCHED)))

    inputs = [abstract(var) for var in model.jaxpr.jaxpr.invars[:-1]]
    jaxpr = jax.make_jaxpr(flat)(*inputs, jax.ShapeDtypeStruct((2,), np.uint32))
    return dataclasses.replace(model, jaxpr=jaxpr, stochastic=False, footprint=draws.count * model.footprint)


def mean(values: Array, parts: Parts) -> tuple[Array, Parts]:
    """A fit squares its mean errors: the mean of their squares would reward a model for being quiet."""
    means = jax.tree.map(_mean, parts)._replace(constraints=take(parts.constraints, 0))
    if means.squares is None:
        return values.mean(), means
    return jnp.sum(means.squares.errors**2).astype(values.dtype), means


def standard_error(values: Array, parts: Parts) -> Array:
    """Of `mean`'s value, which for a fit is to first order. It is NaN for one draw."""
    if parts.squares is not None:
        errors = parts.squares.errors
        values = 2 * (errors * errors.mean(0)).sum(1).astype(values.dtype)
    return values.std(ddof=1) / len(values) ** 0.5


def _mean(leaf: PyTree) -> Array:
    """What has no mean of its own type, such as a count, is that of the first draw."""
    return leaf.mean(0) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf[0]
