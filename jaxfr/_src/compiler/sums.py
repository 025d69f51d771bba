"""The rules of the primitives that combine many elements: reductions, products, and running sums."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfr._src.compiler import loops, scalars
from jaxfr._src.compiler.arrays import (
    FEW,
    Array,
    Index,
    Type,
    Value,
    inserted,
    known,
    picked,
    replaced,
    total,
)
from jaxfr._src.compiler.graph import BOOL, Node
from jaxfr._src.compiler.moves import pad, row
from jaxfr._src.compiler.scalars import converted
from jaxfr._src.jaxprs import Unreadable


def neutral(how: str, dtype: np.dtype) -> Any:
    """The number that the operation combines with any other to give that other."""
    if how in ("min", "max") and dtype != BOOL:
        low, high = (-math.inf, math.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return high if how == "min" else low
    return {"mul": 1, "and": -1, "min": 1}.get(how, 0)


def combining(out: Type, how: str, shape: tuple[int, ...], term: Callable[[Index, Index], Value]) -> Array:
    """Each element combines `term(its index, an index of the shape)`."""
    if (out.dtype.kind, how) in (("b", "add"), ("b", "mul")) or (out.dtype.kind == "c" and how != "add"):
        raise Unreadable(f"there is no rule for combining {out.dtype} by {how}")
    if not math.prod(shape):
        return out.full(neutral(how, out.dtype))
    return out.of(lambda index: total(out, how, shape, index, functools.partial(term, index)))


def _reducing(how: str) -> Callable[..., Array]:
    def rule(out: Type, a: Array, *, axes: Sequence[int]) -> Array:
        return combining(out, how, picked(a.shape, axes), lambda index, at: a[inserted(index, axes, at)])

    return rule


def _finding(how: str) -> Callable[..., Array]:
    """The first place of the extreme, which is NaN if any is."""

    def rule(out: Type, a: Array, *, axes: Sequence[int], index_dtype: Any) -> Array:
        extreme, (size,) = _reducing(how)(out._replace(dtype=a.dtype), a, axes=axes), picked(a.shape, axes)

        def place(index: Index, at: Index) -> Node:
            x = a[inserted(index, axes, at)]
            return (x.eq(extreme[index]) | x.ne(x)).select(out.graph.index(at[0]), size - 1).cast(out.dtype)

        return combining(out, "min", (size,), place)

    return rule


def _dot(out: Type, a: Array, b: Array, *, dimension_numbers: Any) -> Array:
    (left, right), (lefts, rights) = dimension_numbers
    cut = len(a.shape) - len(left)
    a, b = (
        operand.kept if max(others, default=0) > FEW else operand
        for operand, others in ((a, out.shape[cut:]), (b, out.shape[len(lefts) : cut]))
    )

    def product(index: Index, at: Index) -> Value:
        both = at + index[: len(lefts)]
        x = a[inserted(index[len(lefts) : cut], (*left, *lefts), both)]
        return converted(x, out.dtype) * converted(
            b[inserted(index[cut:], (*right, *rights), both)], out.dtype
        )

    return combining(out, "add", picked(a.shape, left), product)


def _convolve(
    out: Type,
    a: Array,
    weights: Array,
    *,
    window_strides: Sequence[int],
    padding: Sequence[Sequence[int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
) -> Array:
    """Each of the `dimension_numbers` lists two axes of batch and features, and then those of space."""
    own, theirs, outs = dimension_numbers
    edges = [(*ends, gap - 1) for ends, gap in zip(padding, lhs_dilation, strict=True)]
    config = replaced([(0, 0, 0)] * len(own), own[2:], edges)
    shape = tuple(
        int(low + high + size + max(size - 1, 0) * gap)
        for size, (low, high, gap) in zip(a.shape, config, strict=True)
    )
    padded = pad(
        a.type._replace(shape=shape), a, a.type._replace(shape=()).full(0), padding_config=config
    ).kept
    features, inputs = picked(weights.shape, theirs[:2])

    def product(index: Index, at: Index) -> Value:
        batch, feature, *space = picked(index, outs)
        group = feature // (features // max(feature_group_count, batch_group_count))
        places = [
            batch + (group * out.shape[outs[0]] if batch_group_count > 1 else 0),
            at[0] + (group * inputs if feature_group_count > 1 else 0),
            *(
                k * int(s) + j * int(d)
                for k, s, j, d in zip(space, window_strides, at[1:], rhs_dilation, strict=True)
            ),
        ]
        x, w = (
            padded[replaced(own, own, map(known, places))],
            weights.kept[replaced(theirs, theirs, (feature, *at))],
        )
        return converted(x, out.dtype) * converted(w, out.dtype)

    return combining(out, "add", picked(weights.shape, theirs[1:]), product)


def _running(how: str) -> Callable[..., Array]:
    def rule(out: Type, a: Array, *, axis: int, reverse: bool) -> Array:
        if (combine := scalars.RULES[out.dtype.kind].get(how)) is None:
            raise Unreadable(f"there is no rule for combining {out.dtype} by {how}")

        def one(at: Any, state: loops.State) -> tuple[loops.State, loops.State]:
            new = row(a, axis, at)
            found = new.type.of(lambda index: combine(state[0][index], new[index]))
            return [found], [found]

        first, count = row(a, axis, 0).type.full(neutral(how, out.dtype)), a.shape[axis]
        return loops.scan(count, [first], [out], one, count <= FEW, reverse, axis)[1]

    return rule


_OPERATIONS = {"sum": "add", "prod": "mul", "min": "min", "max": "max"}
RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": _reducing(how) for name, how in _OPERATIONS.items()},
    **{f"reduce_{how}": _reducing(how) for how in ("and", "or", "xor")},
    **{f"cum{name}": _running(how) for name, how in _OPERATIONS.items()},
    "argmin": _finding("min"),
    "argmax": _finding("max"),
    "dot_general": _dot,
    "conv_general_dilated": _convolve,
}
