"""The rules of the primitives that only move elements, from places that their parameters settle.

A rule gets the type of its result, or a list of them, and then its operands.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfr._src.compiler.arrays import (
    FEW,
    Array,
    Index,
    Type,
    Value,
    choose,
    clamped,
    flat,
    inserted,
    known,
    picked,
    replaced,
    unflat,
    where,
    within,
)
from jaxfr._src.compiler.graph import BOOL
from jaxfr._src.compiler.scalars import converted


def view(out: Type, a: Array, source: Callable[[Index], Index]) -> Array:
    return out.of(lambda index: a[source(index)], a.cheap)


def _iota(out: Type, *, dimension: int, dtype: Any, shape: Any) -> Array:
    return out.of(lambda index: converted(out.graph.index(index[dimension]), out.dtype), cheap=True)


def _empty(out: Type, *, dtype: Any, shape: Any = (), memory_space: Any = None) -> Array:
    return out.full(0)


def _broadcast(out: Type, a: Array, *, broadcast_dimensions: Sequence[int], shape: Any) -> Array:
    return a.spread_to(out.shape, broadcast_dimensions)


def _reshape(out: Type, a: Array, *, dimensions: Any, new_sizes: Any) -> Array:
    """Axes that keep their places are left alone, so that a place that is known stays so."""
    if dimensions is not None:
        a = _transpose(a.type._replace(shape=picked(a.shape, dimensions)), a, permutation=dimensions)
    before, after = ([1, *itertools.accumulate(shape, int.__mul__)] for shape in (a.shape, out.shape))
    cuts = [(before.index(size), after.index(size)) for size in sorted(set(before) & set(after))[:-1]]
    cuts = [*(cuts or [(0, 0)]), (len(a.shape), len(out.shape))]

    def source(index: Index) -> Index:
        return tuple(
            place
            for (i, k), (j, end) in itertools.pairwise(cuts)
            for place in unflat(flat(index[k:end], out.shape[k:end]), a.shape[i:j])
        )

    return view(out, a, source)


def _squeeze(out: Type, a: Array, *, dimensions: Sequence[int]) -> Array:
    return view(out, a, lambda index: inserted(index, dimensions, itertools.repeat(0)))


def _transpose(out: Type, a: Array, *, permutation: Sequence[int]) -> Array:
    return view(out, a, lambda index: replaced(index, permutation, index))


def _reverse(out: Type, a: Array, *, dimensions: Sequence[int]) -> Array:
    return view(
        out,
        a.kept_along(dimensions),
        lambda index: replaced(index, dimensions, (a.shape[axis] - 1 - index[axis] for axis in dimensions)),
    )


def _tile(out: Type, a: Array, *, reps: Sequence[int]) -> Array:
    return view(
        out,
        a.kept_along(axis for axis, count in enumerate(reps) if count > 1),
        lambda index: tuple(
            k % size if n > 1 else k for k, size, n in zip(index, a.shape, reps, strict=True)
        ),
    )


def _is_one_row(out: Type, cut: Sequence[int], starts: Index) -> bool:
    """Whether the data pick one long row, which is then sooner computed again than all are kept."""
    return math.prod(out.shape) > FEW and all(out.shape[k] == 1 and type(starts[k]) is not int for k in cut)


def sliced(out: Type, a: Array, starts: Index, strides: Sequence[int] | None = None) -> Array:
    steps, cut = strides or [1] * len(starts), [k for k, size in enumerate(out.shape) if size != a.shape[k]]
    return view(
        out,
        a if _is_one_row(out, cut, starts) else a.kept_along(cut),
        lambda index: tuple(known(k * step + at) for k, step, at in zip(index, steps, starts, strict=True)),
    )


def _slice(out: Type, a: Array, *, start_indices: Index, limit_indices: Any, strides: Any) -> Array:
    return sliced(out, a, tuple(map(int, start_indices)), strides and tuple(map(int, strides)))


def _split(outs: list[Type], a: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    starts = itertools.accumulate(map(int, sizes), initial=0)
    origin = (0,) * len(a.shape)
    return [sliced(out, a, replaced(origin, [axis], [at])) for out, at in zip(outs, starts, strict=False)]


def row(a: Array, axis: int, at: Any) -> Array:
    out = a.type._replace(shape=a.shape[:axis] + a.shape[axis + 1 :])
    return view(out, a, lambda index: (*index[:axis], at, *index[axis:]))


def _unstack(outs: list[Type], a: Array, *, axis: int) -> list[Array]:
    return [row(a, axis, at) for at in range(len(outs))]


def stack(out: Type, *arrays: Array, axis: int) -> Array:
    def element(index: Index) -> Value:
        at, rest = index[axis], index[:axis] + index[axis + 1 :]
        return arrays[at][rest] if type(at) is int else choose(at, [a[rest] for a in arrays])

    return out.of(element)


def _concatenate(out: Type, *arrays: Array, dimension: int) -> Array:
    starts = itertools.accumulate((a.shape[dimension] for a in arrays), initial=0)
    parts = [(at, a) for at, a in zip(starts, arrays, strict=False) if a.shape[dimension]]
    if len(parts) == 1:
        return parts[0][1]

    def element(index: Index) -> Value:
        found, place = None, index[dimension]
        for start, a in parts:
            if type(place) is not int or start <= place < start + a.shape[dimension]:
                inner = replaced(index, [dimension], [clamped(place - start, a.shape[dimension] - 1)])
                part = a.kept_along([dimension])[inner]
                found = part if found is None else _either(place >= start, part, found)
        return found

    return out.of(element)


def _either(test: Any, yes: Value, no: Value) -> Value:
    return where([test], lambda: yes, lambda: no)


def pad(out: Type, a: Array, padding: Array, *, padding_config: Sequence[Sequence[int]]) -> Array:
    moved = {
        axis: (int(low), int(gap) + 1)
        for axis, (low, high, gap) in enumerate(padding_config)
        if low or high or gap
    }
    source = a.kept_along(moved)

    def element(index: Index) -> Value:
        tests, places = [math.prod(a.shape) > 0], []
        for axis, (low, step) in moved.items():
            place, last = index[axis] - low, (a.shape[axis] - 1) * step
            inside = clamped(place, max(last, 0))
            tests += [within(place, last), step == 1 or within(inside % step, 0)]
            places.append(inside // step)
        return where(tests, lambda: source[replaced(index, moved, places)], lambda: padding[()])

    return out.of(element)


def _select(out: Type, which: Array, *cases: Array) -> Array:
    def element(index: Index) -> Value:
        chosen = which[index if which.shape else ()]
        if which.dtype == BOOL:
            return where([chosen], lambda: cases[-1][index], lambda: cases[0][index])
        at = clamped(chosen, len(cases) - 1)
        return cases[at][index] if type(at) is int else choose(at, [case[index] for case in cases])

    return out.of(element)


def _convert(out: Type, a: Array) -> Array:
    return a if a.dtype == out.dtype else out.of(lambda index: converted(a[index], out.dtype))


def _same(out: Any, *arrays: Array) -> Any:
    return list(arrays) if isinstance(out, list) else arrays[0]


def _put(outs: list[Type], *arrays: Array, devices: Any, srcs: Any, copy_semantics: Any) -> list[Array]:
    return list(arrays)


def _named(out: Type, a: Array, *, name: str) -> Array:
    return a


def constant(out: Type, values: Any) -> Array:
    values = np.asarray(values, out.dtype)
    if values.size and values.tobytes() == values.flat[0].tobytes() * values.size:
        return out.full(values.flat[0].item())

    def element(index: Index) -> Value:
        if all(type(place) is int for place in index):
            return out.const(values[index].item())
        reals = np.ascontiguousarray(values).reshape(-1).view(values.real.dtype)
        return out.in_memory(out.graph.memory("table", reals.dtype, reals.size, (), reals.tobytes()))[index]

    return out.of(element, cheap=True)


RULES: dict[str, Callable[..., Any]] = {
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "rev": _reverse,
    "tile": _tile,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "stack": stack,
    "concatenate": _concatenate,
    "pad": pad,
    "select_n": _select,
    "convert_element_type": _convert,
    "device_put": _put,
    "name": _named,
    **dict.fromkeys(("copy", "stop_gradient", "optimization_barrier", "stage"), _same),
}
