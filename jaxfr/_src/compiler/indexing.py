"""The rules of the primitives that read or write at places which the data decide. None leaves its array."""

import math
from collections.abc import Callable
from typing import Any

from jax.lax import GatherScatterMode

from jaxfr._src.compiler import loops, scalars
from jaxfr._src.compiler.arrays import (
    FEW,
    Array,
    Index,
    Type,
    Value,
    clamped,
    inserted,
    known,
    picked,
    unflat,
    where,
    within,
)
from jaxfr._src.compiler.moves import sliced
from jaxfr._src.jaxprs import Unreadable

_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS


def _starts(places: tuple[Array, ...], whole: tuple[int, ...], part: tuple[int, ...]) -> Index:
    return tuple(clamped(at[()], a - b) for at, a, b in zip(places, whole, part, strict=True))


def _dynamic_slice(out: Type, a: Array, *places: Array, slice_sizes: Any) -> Array:
    return sliced(out, a, _starts(places, a.shape, out.shape))


def _dynamic_update_slice(out: Type, a: Array, update: Array, *places: Array) -> Array:
    source = update.kept_along(axis for axis, size in enumerate(update.shape) if size != a.shape[axis])
    return loops.updated(
        a, _starts(places, a.shape, update.shape), update.shape, lambda index, _: source[index]
    )


def _window(
    a: Array, sizes: Any, places: Array, at: Index, axes: Any, batching: Any, mode: Any
) -> tuple[list[Any], list[Any]]:
    """The starts of the window that row `at` of `places` names, and the tests of whether it is inside `a`."""
    if mode not in _MODES:
        raise Unreadable(f"there is no rule for indexing in the mode {mode}")
    starts, tests = [0] * len(a.shape), []
    for column, axis in enumerate(axes):
        place, most = places[(*at, column)], a.shape[axis] - int(sizes[axis])
        starts[axis] = clamped(place, most)
        tests.append(within(place, most))
    for axis, theirs in zip(*batching, strict=True):
        starts[axis] = at[theirs]
    return starts, tests


def _gather(
    out: Type,
    a: Array,
    places: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Array:
    d, source = dimension_numbers, a.kept_along(dimension_numbers.start_index_map)
    batching = d.operand_batching_dims, d.start_indices_batching_dims
    single = (*d.collapsed_slice_dims, *d.operand_batching_dims)

    def element(index: Index) -> Value:
        at = tuple(place for axis, place in enumerate(index) if axis not in d.offset_dims)
        starts, tests = _window(a, slice_sizes, places, at, d.start_index_map, batching, mode)
        offsets = inserted(picked(index, d.offset_dims), single, [0] * len(single))
        inner = tuple(known(start + offset) for start, offset in zip(starts, offsets, strict=True))
        tests = tests if mode == GatherScatterMode.FILL_OR_DROP else []
        return where(tests, lambda: source[inner], lambda: out.const(fill_value))

    return out.of(element)


def _scattering(primitive: str | None) -> Callable[..., Array]:
    """One window at a time, each combined with what is there by the rule of that primitive."""

    def rule(
        out: Type,
        a: Array,
        places: Array,
        updates: Array,
        *,
        dimension_numbers: Any,
        mode: Any,
        update_jaxpr: Any,
        update_consts: Any,
    ) -> Array:
        combine: Any = scalars.RULES[out.dtype.kind].get(primitive) if primitive else lambda _, new: new
        if combine is None or (primitive is None and update_jaxpr is not None):
            raise Unreadable(f"there is no rule for this form of scatter on {out.dtype}")
        d, rows = dimension_numbers, places.shape[:-1]
        single = (*d.inserted_window_dims, *d.operand_batching_dims)
        sizes = inserted(picked(updates.shape, d.update_window_dims), single, [1] * len(single))
        batching = d.operand_batching_dims, d.scatter_indices_batching_dims

        def one(number: Any, state: loops.State) -> tuple[loops.State, loops.State]:
            (before,), at = state, unflat(number, rows)
            starts, tests = _window(a, sizes, places, at, d.scatter_dims_to_operand_dims, batching, mode)

            def new(inner: Index, index: Index) -> Value:
                offsets = [place for axis, place in enumerate(inner) if axis not in single]
                return where(
                    [] if mode == GatherScatterMode.CLIP else tests,
                    lambda: combine(before[index], updates[inserted(at, d.update_window_dims, offsets)]),
                    lambda: before[index],
                )

            return [loops.updated(before, tuple(starts), sizes, new)], []

        count = math.prod(rows)
        return loops.scan(count, [a], [], one, unrolled=count == 1 or max(count, *a.shape, 0) <= FEW)[0]

    return rule


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scattering(None),
    **{f"scatter-{name}": _scattering(name) for name in ("add", "sub", "mul", "min", "max")},
}
