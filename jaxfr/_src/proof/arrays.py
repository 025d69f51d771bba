"""JAX's primitives that move, index or reduce arrays, applied to arrays of nodes."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxfr._src.proof import scalars
from jaxfr._src.proof.graph import Graph, Unprovable, fold

Nodes = np.ndarray  # of int32, which JAX keeps whatever its precision
Join = Callable[[Graph, int, int], int]


def each(function: Callable[..., int], *operands: Any) -> Nodes:
    operands = np.broadcast_arrays(*operands)
    nodes = map(function, *(operand.ravel().tolist() for operand in operands))
    return np.fromiter(nodes, np.int32).reshape(operands[0].shape)


def _broadcast_in_dim(a: Nodes, *, shape: Any, broadcast_dimensions: Any) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    a = a.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


# These serve for constants too, which saves compiling each one.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "slice": _slice,
    "reshape": lambda a, *, new_sizes, dimensions: (a.transpose(dimensions) if dimensions else a).reshape(
        new_sizes
    ),
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "rev": lambda a, *, dimensions: np.flip(a, tuple(dimensions)),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "pad": lambda a, value, *, padding_config: np.asarray(lax.pad(a, value, padding_config)),
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}


def _reduce(join: Join, empty: float, g: Graph, a: Nodes, *, axes: Any) -> Nodes:
    kept = [size for axis, size in enumerate(a.shape) if axis not in axes]
    rows = np.moveaxis(a, axes, range(len(kept), a.ndim)).reshape(math.prod(kept), -1 if a.size else 0)
    nodes = [fold(functools.partial(join, g), row, g.constant(empty)) for row in rows.tolist()]
    return np.array(nodes, np.int32).reshape(kept)


def _accumulate(join: Join, g: Graph, a: Nodes, *, axis: int, reverse: bool) -> Nodes:
    step = -1 if reverse else 1

    def along(row: Nodes) -> list[int]:
        return list(itertools.accumulate(row[::step].tolist(), functools.partial(join, g)))[::step]

    return np.apply_along_axis(along, axis, a).astype(np.int32)


def _dot_general(g: Graph, a: Nodes, b: Nodes, *, dimension_numbers: Any) -> Nodes:
    def arranged(operand: Nodes, summed: Any, batch: Any) -> tuple[Nodes, list[int]]:
        free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(operand.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return operand.transpose([*batch, *free, *summed]).reshape(sizes), [
            operand.shape[axis] for axis in free
        ]

    summed, batch = dimension_numbers
    (left, rows), (right, columns) = arranged(a, summed[0], batch[0]), arranged(b, summed[1], batch[1])
    nodes = [
        scalars.total(g, map(g.multiply, row, column))
        for one, other in zip(left.tolist(), right.tolist(), strict=True)
        for row, column in itertools.product(one, other)
    ]
    return np.array(nodes, np.int32).reshape([*(a.shape[axis] for axis in batch[0]), *rows, *columns])


def _sort(g: Graph, a: Nodes, *, dimension: int, is_stable: bool, num_keys: int) -> Nodes:
    def along(row: Nodes) -> list[int]:
        nodes = row.tolist()
        for turn in range(len(nodes)):  # odd-even transposition
            for i in range(turn % 2, len(nodes) - 1, 2):
                nodes[i : i + 2] = scalars.exchange(g, *nodes[i : i + 2])
        return nodes

    return np.apply_along_axis(along, dimension, a).astype(np.int32)


def _by_cases(
    g: Graph, take: Callable[[list[Any]], Any], indices: list[Nodes], sizes: Any, spread: Any
) -> Nodes:
    """`take` at these indices. One that depends on x takes each value in turn, and one beyond each end."""
    for axis, index in enumerate(indices):
        if not all(node in g.exact for node in index.flat):
            cases = [
                _by_cases(
                    g,
                    take,
                    [*indices[:axis], np.full_like(index, g.constant(k)), *indices[axis + 1 :]],
                    sizes,
                    spread,
                )
                for k in range(-1, sizes[axis] + 1)
            ]
            return each(functools.partial(scalars.choose, g, first=-1), spread(index), *cases)
    return np.asarray(take([_numbers(g, index) for index in indices]))


def _numbers(g: Graph, index: Nodes) -> np.ndarray:
    if not all(node in g.exact for node in index.flat):
        raise Unprovable("there is no rule for scatter at an index that depends on x")
    far = 2**30  # beyond the end of any array of nodes, and within int32
    return each(lambda node: int(min(max(g.exact[node], -far), far)), index)


def _dynamic_slice(g: Graph, a: Nodes, *starts: Nodes, slice_sizes: Any) -> Nodes:
    return _by_cases(g, lambda at: a[_window(at, slice_sizes, a.shape)], list(starts), a.shape, np.asarray)


def _dynamic_update_slice(g: Graph, a: Nodes, update: Nodes, *starts: Nodes) -> Nodes:
    def updated(at: list[Any]) -> Nodes:
        out = a.copy()
        out[_window(at, update.shape, a.shape)] = update
        return out

    return _by_cases(g, updated, list(starts), a.shape, np.asarray)


def _window(starts: Any, sizes: Any, shape: Any) -> tuple[slice, ...]:
    starts = np.clip(starts, 0, np.subtract(shape, sizes))
    return tuple(map(slice, starts, starts + sizes))


def _gather(
    g: Graph,
    a: Nodes,
    indices: Nodes,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Nodes:
    fills = mode == lax.GatherScatterMode.FILL_OR_DROP
    if fills and fill_value is None:
        raise Unprovable("there is no rule for gather with no fill_value")
    options = {"mode": mode, "fill_value": g.constant(np.asarray(fill_value).item()) if fills else None}
    return _by_cases(
        g,
        lambda at: lax.gather(a, np.stack(at, -1), dimension_numbers, slice_sizes, **options),
        list(np.moveaxis(indices, -1, 0)),
        [a.shape[axis] for axis in dimension_numbers.start_index_map],
        lambda index: np.expand_dims(index, dimension_numbers.offset_dims),
    )


def _scatter(
    join: Join | None,
    g: Graph,
    a: Nodes,
    indices: Nodes,
    updates: Nodes,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    update_consts: Any,
) -> Nodes:
    """The gather that mirrors it tells where each update goes."""
    if join is None and update_jaxpr is not None:
        raise Unprovable("there is no rule for a scatter that applies a function")
    d = dimension_numbers
    windows = iter(updates.shape[axis] for axis in d.update_window_dims)
    narrow = (*d.inserted_window_dims, *d.operand_batching_dims)
    sizes = [1 if axis in narrow else next(windows) for axis in range(a.ndim)]
    mirror = lax.GatherDimensionNumbers(
        d.update_window_dims,
        d.inserted_window_dims,
        d.scatter_dims_to_operand_dims,
        d.operand_batching_dims,
        d.scatter_indices_batching_dims,
    )
    places, mode = np.arange(a.size, dtype=np.int32), "clip" if mode == lax.GatherScatterMode.CLIP else "fill"
    targets = lax.gather(
        places.reshape(a.shape), _numbers(g, indices), mirror, sizes, mode=mode, fill_value=-1
    )
    pairs = [
        pair
        for pair in zip(np.ravel(targets).tolist(), updates.ravel().tolist(), strict=True)
        if pair[0] >= 0
    ]
    if join is None and len(dict(pairs)) < len(set(pairs)):
        raise Unprovable("a scatter sets one place to two values, in an order that JAX leaves open")
    out = a.ravel().tolist()
    for target, update in pairs:
        out[target] = update if join is None else join(g, out[target], update)
    return np.array(out, np.int32).reshape(a.shape)


_JOINS = {
    "sum": (Graph.add, 0),
    "prod": (Graph.multiply, 1),
    "max": (Graph.maximum, -np.inf),
    "min": (Graph.minimum, np.inf),
}
# Each takes the graph, its operands, and the parameters that bear on its value.
WHOLE_ARRAYS: dict[str, Callable[..., Nodes]] = {
    **{f"reduce_{name}": functools.partial(_reduce, *pair) for name, pair in _JOINS.items()},
    **{f"cum{name}": functools.partial(_accumulate, join) for name, (join, _) in _JOINS.items()},
    "dot_general": _dot_general,
    "sort": _sort,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, Graph.add),
    "scatter-sub": functools.partial(_scatter, Graph.subtract),
    "scatter-mul": functools.partial(_scatter, Graph.multiply),
    "scatter-min": functools.partial(_scatter, Graph.minimum),
    "scatter-max": functools.partial(_scatter, Graph.maximum),
}
LOGICAL = {
    "reduce_and": functools.partial(_reduce, Graph.minimum, 1),
    "reduce_or": functools.partial(_reduce, Graph.maximum, 0),
}
OVERFLOWING = frozenset(
    (
        "reduce_sum",
        "reduce_prod",
        "cumsum",
        "cumprod",
        "dot_general",
        "scatter-add",
        "scatter-sub",
        "scatter-mul",
    )
)
