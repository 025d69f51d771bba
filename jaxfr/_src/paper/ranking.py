"""Putting a population in order. At its sizes, comparing all pairs is ten times as fast as XLA's sort."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

_FEW = 256
_HANDFUL = 32


def ranks(values: jax.Array) -> jax.Array:
    """Each value's place in order, 0 for the lowest. Ties go to the earlier."""
    if len(values) > _FEW:
        return jnp.argsort(jnp.argsort(values)).astype(jnp.int32)
    index = jnp.arange(len(values), dtype=jnp.int32)
    return _sum_over(values, lambda i, value: (value < values) | ((value == values) & (i < index)))


def with_rank(values: jax.Array, wanted: jax.Array) -> jax.Array:
    """The index of the value that has each `wanted` rank."""

    def by_sort() -> jax.Array:
        return jnp.argsort(values).astype(jnp.int32)[wanted]

    def by_pairs() -> jax.Array:
        return _sum_over(ranks(values), lambda i, rank: jnp.where(rank == wanted, i, 0))

    if len(values) > _FEW:
        return by_sort()
    return jax.lax.platform_dependent(cpu=by_pairs, cuda=by_pairs, default=by_sort)  # a kernel sorts quickly


def _sum_over(items: jax.Array, term: Callable[[jax.Array, jax.Array], jax.Array]) -> jax.Array:
    """The sum of the rows `term(i, items[i])`."""
    index = jnp.arange(len(items), dtype=jnp.int32)
    group = max(size for size in range(1, 11) if len(items) % size == 0)

    def at_once() -> jax.Array:
        return jnp.sum(term(index[:, None], items[:, None]), axis=0, dtype=jnp.int32)

    def add(total: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return total + sum(term(rows[0][k], rows[1][k]).astype(jnp.int32) for k in range(group)), None

    def in_groups() -> jax.Array:
        zeros = jnp.zeros_like(term(index[0], items[0]), jnp.int32)
        return jax.lax.scan(add, zeros, (index.reshape(-1, group), items.reshape(-1, group)))[0]

    # On a CPU, XLA writes a longer table to memory before it sums it.
    if len(items) <= _HANDFUL or group < 4:
        return at_once()
    return jax.lax.platform_dependent(cpu=in_groups, default=at_once)
