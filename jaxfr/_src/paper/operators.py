"""The paper's genetic operators. Each is a plain function, so any can be swapped for another."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.paper.ranking import with_rank


def exponential_ranking(key: jax.Array, values: jax.Array, count: int, base: jax.Array | float) -> jax.Array:
    """Selection: `count` indices, drawn with replacement; rank r has weight `base`**r."""
    return _ranked(jax.random.uniform(key, (count,), values.dtype), values, count, base)


def _ranked(u: jax.Array, values: jax.Array, count: int, base: jax.Array | float) -> jax.Array:
    base = jnp.clip(jnp.asarray(base, values.dtype), 1e-6, 1 - 1e-6)
    rank = jnp.log(1 - u * (1 - base ** len(values))) / jnp.log(base)  # the inverse of its distribution
    return with_rank(values, jnp.minimum(rank.astype(jnp.int32), len(values) - 1))


def arithmetic_crossover(
    key: jax.Array, p: jax.Array, q: jax.Array, rate: jax.Array | float
) -> tuple[jax.Array, jax.Array]:
    """Whole arithmetic crossover: a·p + (1−a)·q and a·q + (1−a)·p, with a ~ U(0,1).

    Each pair (p[i], q[i]) crosses with probability `rate`, and is otherwise copied.
    """
    return _crossed(jax.random.uniform(key, p.shape, p.dtype), p, q, rate)


def _crossed(
    u: jax.Array, p: jax.Array, q: jax.Array, rate: jax.Array | float
) -> tuple[jax.Array, jax.Array]:
    # Given that u < rate, u / rate is uniform too: one draw decides both whether and how.
    a = jnp.where(u < rate, u / rate, 1)
    return a * p + (1 - a) * q, a * q + (1 - a) * p


def nonuniform_mutation(
    key: jax.Array,
    genes: jax.Array,
    lower: jax.Array | float,
    upper: jax.Array | float,
    rate: jax.Array | float,
    shrink: jax.Array | float,
) -> jax.Array:
    """Non-uniform mutation: with probability `rate`, a gene moves y·r·`shrink` towards an end.

    A fair coin picks the end, y is the distance to it, r ~ U(0,1), and `shrink` is (1 − t/T)^b.
    """
    return _mutated(jax.random.uniform(key, genes.shape, genes.dtype), genes, lower, upper, rate, shrink)


def _mutated(u: jax.Array, genes: jax.Array, lower: Any, upper: Any, rate: Any, shrink: Any) -> jax.Array:
    signed = 2 * u / rate - 1  # given u < rate, its sign is the coin and its size is r
    end = jnp.where(signed < 0, lower, upper)
    return jnp.where(u < rate, genes + (end - genes) * jnp.abs(signed) * shrink, genes)


def heuristic_crossover(key: jax.Array, better: jax.Array, worse: jax.Array) -> jax.Array:
    """Heuristic crossover of rows: better + u·(better − worse), with u ~ U(0,1) for each row."""
    return better + jax.random.uniform(key, (len(better), 1), better.dtype) * (better - worse)


# These take their uniform numbers in the place of the key, so that a search can draw all of its own at once.
FROM_UNIFORMS = (
    (exponential_ranking, _ranked),
    (arithmetic_crossover, _crossed),
    (nonuniform_mutation, _mutated),
)
