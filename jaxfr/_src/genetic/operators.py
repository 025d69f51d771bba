"""The paper's genetic operators. Each is a plain function, so any can be swapped for another."""

import jax
import jax.numpy as jnp

from jaxfr._src.genetic.ranking import with_rank


def exponential_ranking(key: jax.Array, values: jax.Array, count: int, base: jax.Array | float) -> jax.Array:
    """Selection: `count` indices, drawn with replacement; rank r has weight `base`**r."""
    base = jnp.clip(jnp.asarray(base, values.dtype), 1e-6, 1 - 1e-6)
    u = jax.random.uniform(key, (count,), values.dtype)
    rank = jnp.log(1 - u * (1 - base ** len(values))) / jnp.log(base)  # the inverse of its distribution
    return with_rank(values, jnp.minimum(rank.astype(jnp.int32), len(values) - 1))


def arithmetic_crossover(
    key: jax.Array, p: jax.Array, q: jax.Array, rate: jax.Array | float
) -> tuple[jax.Array, jax.Array]:
    """Whole arithmetic crossover: a·p + (1−a)·q and a·q + (1−a)·p, with a ~ U(0,1).

    Each pair (p[i], q[i]) crosses with probability `rate`, and is otherwise copied.
    """
    # Given that u < rate, u / rate is uniform too: one draw decides both whether and how.
    u = jax.random.uniform(key, p.shape, p.dtype)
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
    u = jax.random.uniform(key, genes.shape, genes.dtype)
    signed = 2 * u / rate - 1  # given u < rate, its sign is the coin and its size is r
    end = jnp.where(signed < 0, lower, upper)
    return jnp.where(u < rate, genes + (end - genes) * jnp.abs(signed) * shrink, genes)


def heuristic_crossover(key: jax.Array, better: jax.Array, worse: jax.Array) -> jax.Array:
    """Heuristic crossover of rows: better + u·(better − worse), with u ~ U(0,1) for each row."""
    return better + jax.random.uniform(key, (len(better), 1), better.dtype) * (better - worse)
