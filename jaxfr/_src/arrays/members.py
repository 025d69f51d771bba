"""vmap for NumPy: an array that shows one problem's shape, and hides an axis of members.

Whatever JAX can trace over `xp` runs on these too, so the search is written for one problem and serves a
batch. The hidden axis is the last, along which NumPy is quickest.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfr._src.arrays.cohort import current

SHORT_SUM = 16  # terms: a matrix product of more is worth a call of BLAS for each member


def _operators(ufunc: Callable[..., Any]) -> tuple[Callable[..., "Members"], Callable[..., "Members"]]:
    """An operator and its reflection. They skip NumPy's own dispatch, which takes longer than the sums."""
    return (
        lambda self, other: Members(ufunc(self.raw, _operand(other))),
        lambda self, other: Members(ufunc(_operand(other), self.raw)),
    )


class Members:
    """`raw` has a last axis for the current cohort; or of length 1, if all the members share the values."""

    __slots__ = ("_cohort", "_narrowed", "_raw")

    def __init__(self, raw: np.ndarray) -> None:
        self._raw, self._cohort = raw, None if raw.shape[-1] == 1 else current()
        self._narrowed: Any = None, None

    @property
    def raw(self) -> np.ndarray:
        if self._cohort is None or self._cohort is (now := current()):
            return self._raw
        if self._narrowed[0] is not now:
            self._narrowed = now, self._raw.take(now.places_in(self._cohort), -1)
        return self._narrowed[1]

    shared = property(lambda self: self._cohort is None)
    shape = property(lambda self: self._raw.shape[:-1])
    ndim = property(lambda self: self._raw.ndim - 1)
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: self._raw.dtype)
    T = property(lambda self: Members(self.raw.transpose(*range(self.ndim)[::-1], self.ndim)))
    mT = property(lambda self: Members(self.raw.swapaxes(-2, -3)))

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__ = _operators(np.remainder)
    __pow__, __rpow__ = _operators(operator.pow)
    __and__, __rand__ = _operators(np.bitwise_and)
    __or__, __ror__ = _operators(np.bitwise_or)
    __xor__, __rxor__ = _operators(np.bitwise_xor)
    __lshift__, __rlshift__ = _operators(np.left_shift)
    __rshift__, __rrshift__ = _operators(np.right_shift)
    __lt__, __gt__ = _operators(np.less)
    __le__, __ge__ = _operators(np.less_equal)
    __eq__, __ne__ = _operators(np.equal)[0], _operators(np.not_equal)[0]  # type: ignore[assignment]

    def __neg__(self) -> "Members":
        return Members(-self.raw)

    def __invert__(self) -> "Members":
        return Members(~self.raw)

    def __abs__(self) -> "Members":
        return Members(abs(self.raw))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Members"]:
        return map(Members, self.raw)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("The members of a batch each have their own value. Use xp, select or when.")

    __bool__ = __array__  # type: ignore[assignment]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Any:
        """`out` comes only from operators such as |=, which make a new array here, as they do in JAX."""
        if ufunc.signature:
            return _RULES[ufunc](*inputs)
        found = ufunc(*map(_operand, inputs))
        return Members(found) if ufunc.nout == 1 else tuple(map(Members, found))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _RULES.get(function, functools.partial(one_by_one, function))(*args, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """A method such as `sum` is NumPy's function of that name."""
        if name.startswith("_"):
            raise AttributeError(name)
        function = getattr(np, name)
        return functools.partial(_RULES.get(function, function), self)

    def reshape(self, *shape: Any) -> "Members":
        raw = self.raw
        return Members(raw.reshape(*(shape[0] if np.ndim(shape[0]) else shape), raw.shape[-1]))

    def __getitem__(self, index: Any) -> "Members":
        raw, index = self.raw, index if isinstance(index, tuple) else (index,)
        if Members not in map(type, index):
            return Members(raw[(*index, slice(None))])
        # NumPy puts the axes of array indices first, unless they all stand together. The members are last.
        named = sum(part is not None and part is not ... for part in index)
        index = index if any(part is ... for part in index) else (*index, ...)
        parts = [each for part in index for each in ([_ALL] * (self.ndim - named) if part is ... else [part])]
        picks = [place for place, part in enumerate(parts) if not (part is None or isinstance(part, slice))]
        found = raw[
            (*(raw_of(p) if i in picks else p for i, p in enumerate(parts)), np.arange(raw.shape[-1]))
        ]
        together = picks[-1] - picks[0] == len(picks) - 1
        if not (together and picks[-1] == len(parts) - 1):
            axes, first = max(raw_of(parts[place]).ndim - 1 for place in picks), picks[0] * together
            found = np.moveaxis(found, range(axes + 1), [*range(first, first + axes), -1])
        return Members(np.ascontiguousarray(found))


_ALL = slice(None)


def raw_of(array: Any) -> np.ndarray:
    return array.raw if isinstance(array, Members) else np.asarray(array)[..., None]


def _operand(value: Any) -> Any:
    """A Python number stays one, so that it has no say in the dtype."""
    return value.raw if type(value) is Members else value[..., None] if type(value) is np.ndarray else value


def own(array: Any) -> Members:
    """The same values, with a copy for each member."""
    if isinstance(array, Members) and not array.shared:
        return array
    return Members(raw_of(array).repeat(len(current().ids), -1))


def rows_of(array: Any) -> np.ndarray:
    """With the members first."""
    raw = raw_of(array)
    return raw.transpose(-1, *range(raw.ndim - 1))


def from_rows(rows: np.ndarray) -> Members:
    return Members(np.ascontiguousarray(rows.transpose(*range(1, rows.ndim), 0)))


def stacked(function: Callable[..., Any], *arrays: Any, **options: Any) -> Any:
    """Apply a function that takes stacks of matrices, as those of `numpy.linalg` do."""
    most = max(map(np.ndim, arrays))
    rows = [rows_of(array)[(_ALL, *[None] * (most - np.ndim(array)))] for array in arrays]
    return jax.tree.map(from_rows, function(*rows, **options))


def one_by_one(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """What serves for a function with no rule of its own."""
    leaves, structure = jax.tree.flatten((args, options))
    rows = [rows_of(leaf) if isinstance(leaf, Members) else [leaf] for leaf in leaves]
    calls = (
        jax.tree.unflatten(structure, [row[i % len(row)] for row in rows]) for i in range(max(map(len, rows)))
    )
    found = [function(*args, **options) for args, options in calls]
    return jax.tree.map(lambda *each: from_rows(np.array(each)), *found)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Members]:
    return lambda *args, **options: Members(function(*map(_operand, args), **options))


def _axis(axis: Any, ndim: int) -> Any:
    return tuple(_axis(each, ndim) for each in axis) if isinstance(axis, tuple) else axis % ndim


def _along(function: Callable[..., Any], default: int | None = None) -> Callable[..., Members]:
    def rule(array: Members, axis: Any = default, **options: Any) -> Members:
        raw = array.raw if axis is not None else array.raw.reshape(-1, array.raw.shape[-1])
        return Members(function(raw, axis=_axis(axis or 0, raw.ndim - 1), **options))

    return rule


def _joined(join: Callable[..., Any], new_axes: int) -> Callable[..., Members]:
    def rule(arrays: Any, axis: int = 0) -> Members:
        raws = list(map(raw_of, arrays))
        count = max(raw.shape[-1] for raw in raws)
        raws = [raw if raw.shape[-1] == count else raw.repeat(count, -1) for raw in raws]
        return Members(join(raws, _axis(axis, raws[0].ndim - 1 + new_axes)))

    return rule


def _broadcast_to(array: Any, shape: Any) -> Members:
    raw = raw_of(array)
    return Members(np.broadcast_to(raw, (*np.ravel(shape).astype(int), raw.shape[-1])))


def _matmul(a: Any, b: Any) -> Members:
    if np.shape(a)[-1] > SHORT_SUM and np.ndim(a) > np.ndim(b) == 2:  # a stack is then one tall matrix
        return _matmul(a.reshape(-1, a.shape[-1]), b).reshape(*a.shape[:-1], -1)
    if np.shape(a)[-1] > SHORT_SUM:
        return stacked(np.matmul, a, b)
    return Members(np.einsum("...ijm,...jkm->...ikm", raw_of(a), raw_of(b)))


def _vecdot(a: Any, b: Any) -> Members:
    return Members(np.einsum("...im,...im->...m", raw_of(a), raw_of(b)))


def _diagonal(array: Members, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Members:
    return Members(array.raw.diagonal(offset, *_axis((axis1, axis2), array.ndim)).swapaxes(-1, -2))


def _take_along_axis(array: Any, indices: Any, axis: int) -> Members:
    return Members(np.take_along_axis(raw_of(array), raw_of(indices), _axis(axis, np.ndim(array))))


_RULES: dict[Any, Callable[..., Any]] = {
    **{f: _elementwise(f) for f in (np.where, np.round, np.clip, np.nan_to_num, np.astype)},
    **{f: _along(getattr(np.ndarray, f.__name__)) for f in (np.sum, np.max, np.min, np.any, np.all)},
    **{f: _along(f) for f in (np.argmin, np.argmax, np.cumsum, np.mean, np.median, np.linalg.norm)},
    **{f: _along(f, -1) for f in (np.sort, np.argsort)},
    **{
        getattr(np.linalg, name): functools.partial(stacked, getattr(np.linalg, name))
        for name in ("svd", "qr", "eigh", "pinv", "inv", "cholesky")
    },
    np.concatenate: _joined(np.concatenate, 0),
    np.stack: _joined(np.stack, 1),
    np.append: lambda *arrays: np.concatenate([np.ravel(array) for array in arrays]),
    np.roll: lambda array, shift, axis=None: _along(np.roll)(array, axis, shift=shift),
    np.broadcast_to: _broadcast_to,
    np.matmul: _matmul,
    np.vecdot: _vecdot,
    np.diagonal: _diagonal,
    np.diag: lambda a: _diagonal(a) if a.ndim == 2 else np.where(np.eye(len(a), dtype=bool), a, 0),
    np.trace: lambda array: _diagonal(array).sum(),
    np.take_along_axis: _take_along_axis,
    np.ravel: lambda array: array.reshape(-1),
    np.shape: lambda array: array.shape,
    np.ndim: lambda array: array.ndim,
    np.zeros_like: lambda array: xp.zeros(array.shape, array.dtype),
    np.ones_like: lambda array: xp.ones(array.shape, array.dtype),
    np.full_like: lambda array, value: xp.full(array.shape, value, array.dtype),
}


class _Namespace:
    """NumPy's functions, made to return `Members`: a NumPy array could not be indexed by one."""

    linalg, inf, nan = np.linalg, np.inf, np.nan

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = getattr(np, name)

        def lifted(*args: Any, **options: Any) -> Any:
            found = function(*args, **options)
            return Members(raw_of(found)) if isinstance(found, np.ndarray | np.generic) else found

        setattr(self, name, lifted)
        return lifted

    def where(self, condition: Any, a: Any, b: Any) -> Members:
        return Members(np.where(raw_of(condition), _operand(a), _operand(b)))

    def asarray(self, values: Any, dtype: Any = None) -> Members:
        if isinstance(values, list | tuple) and any(isinstance(value, Members) for value in values):
            values = np.stack(values)
        return Members(np.asarray(raw_of(values), dtype))

    array = asarray

    def full(self, shape: Any, value: Any, dtype: Any = None) -> Members:
        return _broadcast_to(self.asarray(value, dtype), shape)


xp: Any = _Namespace()
