"""JAX's primitives that read or write at an index, applied to arrays of nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxfr._src.proof import scalars
from jaxfr._src.proof.arrays import Join, Nodes, each
from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.limits import Unprovable, check_size


def _by_cases(
    g: Graph, take: Callable[[list[Any]], Any], indices: list[Nodes], sizes: Any, spread: Any
) -> Nodes:
    """`take` at these indices. One that depends on x takes each value in turn, and one beyond each end."""
    for axis, index in enumerate(indices):
        if not all(node in g.exact for node in index.flat):
            check_size(sizes[axis] * index.size)
            cases = [
                _by_cases(
                    g,
                    take,
                    [*indices[:axis], np.full_like(index, g.constant(k)), *indices[axis + 1 :]],
                    sizes,
                    spread,
                )
                for k in g.clock.watch(range(-1, sizes[axis] + 1))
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


INDEXING: dict[str, Callable[..., Nodes]] = {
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
