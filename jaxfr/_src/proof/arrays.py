"""JAX's primitives that move or reduce arrays, applied to arrays of nodes."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxfr._src.proof import scalars
from jaxfr._src.proof.graph import Graph, fold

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


def _argmax(sign: float, g: Graph, a: Nodes, *, axes: Any, index_dtype: Any) -> Nodes:
    signed = each(g.multiply, a, g.constant(sign))
    return np.apply_along_axis(lambda row: scalars.first_greatest(g, row.tolist()), axes[0], signed).astype(
        np.int32
    )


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
    "argmax": functools.partial(_argmax, 1),
    "argmin": functools.partial(_argmax, -1),
}
LOGICAL = {
    "reduce_and": functools.partial(_reduce, Graph.minimum, 1),
    "reduce_or": functools.partial(_reduce, Graph.maximum, 0),
}
