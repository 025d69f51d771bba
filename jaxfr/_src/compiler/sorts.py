"""The rule for a sort, with no branch: by a network for a short vector, and else by comparing all pairs."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxfr._src.compiler.arrays import Array, Index, Type, choose, known, replaced
from jaxfr._src.compiler.graph import INDEX, Node
from jaxfr._src.compiler.scalars import total_order
from jaxfr._src.compiler.sums import combining
from jaxfr._src.jaxprs import Unreadable

LONGEST_NETWORK = 64  # elements, whose 543 exchanges are written out
LONGEST_SORT = 4096  # beyond, all the pairs would take longer than a fit


def _sort(outs: list[Type], *arrays: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    size, places = arrays[0].shape[dimension], outs[0]._replace(dtype=INDEX)
    if size > LONGEST_SORT or any(a.dtype.kind == "c" for a in arrays[:num_keys]):
        raise Unreadable(f"there is no rule for a sort of complex numbers, or of more than {LONGEST_SORT}")
    keys = [a.type.of(lambda index, a=a: _key(a[index])).kept for a in arrays[:num_keys]]  # type: ignore[misc]
    is_short = len(places.shape) == 1 and size <= LONGEST_NETWORK
    order = _by_network(places, keys) if is_short else _by_pairs(places, keys, dimension)

    def ordered(a: Array) -> Array:
        if is_short and a.dtype.kind == "i" and all(known(a[k,]) == k for k in range(size)):  # of argsort
            return a.type.of(lambda index: order[index].cast(a.dtype))
        return a.type.of(lambda index: a.kept[replaced(index, [dimension], [known(order[index])])])

    return list(map(ordered, arrays))


def _key(x: Node) -> Node:
    """The two zeros are equal, and every NaN is last."""
    return total_order(x.ne(x).select(math.nan, x.eq(0).select(0, x)) if x.dtype.kind == "f" else x)


def _precedes(mine: Iterable[Node], theirs: Iterable[Node]) -> Node:
    """The last of each is its place, which breaks ties."""
    *keys, (place, other) = zip(mine, theirs, strict=True)
    return functools.reduce(lambda rest, k: (k[0] < k[1]) | (k[0].eq(k[1]) & rest), keys[::-1], place < other)


def _by_pairs(out: Type, keys: list[Array], axis: int) -> Array:
    """An element's rank is the number of those that come before it."""
    size, graph = out.shape[axis : axis + 1], out.graph

    def precedes(index: Index, at: Index) -> Node:
        rows = (
            [*(key[k] for key in keys), graph.index(k[axis])] for k in (replaced(index, [axis], at), index)
        )
        return _precedes(*rows).cast(INDEX)

    def place(index: Index, at: Index) -> Node:
        return ranks[replaced(index, [axis], at)].eq(index[axis]).select(graph.index(at[0]), 0)

    ranks = combining(out, "add", size, precedes).kept
    return combining(out, "add", size, place)


def _by_network(out: Type, keys: list[Array]) -> Array:
    @functools.cache
    def places() -> list[Node]:
        wide = max(INDEX, keys[0][0,].dtype, key=lambda dtype: dtype.itemsize)  # so one mask serves both
        rows = [[*(key[k,] for key in keys), out.graph.const(k, wide)] for k in range(out.shape[0])]
        for i, j in _exchanges(len(rows)):
            swaps, pairs = _precedes(rows[j], rows[i]), list(zip(rows[i], rows[j], strict=True))
            rows[i], rows[j] = [swaps.select(b, a) for a, b in pairs], [swaps.select(a, b) for a, b in pairs]
        return [row[-1].cast(INDEX) for row in rows]

    return out.of(lambda index: choose(index[0], places()))


def _exchanges(size: int) -> Iterator[tuple[int, int]]:
    """Batcher's (1968) merge exchange, for any size."""
    powers = [1 << k for k in reversed(range((size - 1).bit_length()))]
    for p in powers:
        yield from ((i, i + p) for i in range(size - p) if not i & p)
        for gap in (q - p for q in powers if q > p):
            yield from ((i, i + gap) for i in range(size - gap) if i & p)


RULES: dict[str, Callable[..., Any]] = {"sort": _sort}
