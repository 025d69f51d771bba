"""Work on the rows of a batch in chunks, and on several devices, without padding.

Padding would run the objective at points that nobody asked for, and so change the counts.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import fold, take
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.trees import PyTree

Block = Callable[[Tally, PyTree], tuple[Tally, PyTree]]


def _length(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def _join_leading_axes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)


def in_chunks(xp: Any, block: Block, most: int, sizes: Callable[[int], Iterable[int]]) -> Block:
    """Run `block` on at most `most` rows at once. Equal chunks need only one call site."""

    def chunked(tally: Tally, rows: PyTree) -> tuple[Tally, PyTree]:
        length = _length(rows)
        if length <= most:
            return block(tally, rows)
        size = next(size for size in sizes(most) if length % size == 0)
        chunks = jax.tree.map(lambda a: a.reshape(length // size, size, *a.shape[1:]), rows)
        tally, outputs = fold(xp, block, tally, chunks)
        return tally, _join_leading_axes(outputs)

    return chunked


def on_devices(block: Block, axes: tuple[str, ...]) -> Block:
    """Inside `shard_map`, give each device its share of the rows and gather what they find."""

    def spread(tally: Tally, rows: PyTree) -> tuple[Tally, PyTree]:
        devices, device = jax.lax.axis_size(axes), jax.lax.axis_index(axes)
        share, extra = divmod(_length(rows), devices)  # the first `extra` devices take one more
        width = share + (extra > 0)
        first = device * share + jnp.minimum(device, extra)
        mine = take(rows, jnp.minimum(first + jnp.arange(width, dtype=first.dtype), _length(rows) - 1))
        blank = tally.uncounted()

        def one_fewer() -> Any:
            if share == 0:
                shapes = jax.eval_shape(block, blank, mine)[1]
                return blank, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
            part, outputs = block(blank, take(mine, slice(share)))
            return part, jax.tree.map(lambda a: jnp.concatenate([a, a[:1]]), outputs)

        def all_of_them() -> Any:
            return block(blank, mine)

        found = jax.lax.cond(device < extra, all_of_them, one_fewer) if extra else all_of_them()
        parts, outputs = jax.lax.all_gather(found, axes)
        real = np.concatenate([d * width + np.arange(share + (d < extra)) for d in range(devices)])
        return tally.merge(parts), take(_join_leading_axes(outputs), real if extra else slice(None))

    return spread if axes else block
