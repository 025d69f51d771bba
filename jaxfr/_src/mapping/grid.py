"""Which members a call has: those along some axes of its arrays, where a mask is true."""

import hashlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxfr._src.problem.data import read
from jaxfr._src.settings import whole_number
from jaxfr._src.trees import PyTree


class Grid:
    """The members are numbered in C order, and those that are not skipped are `chosen`."""

    def __init__(self, arrays: dict[str, Any], over: Any, where: Any) -> None:
        self.names = _names(over)
        self.rank = whole_number("over", over) if self.names is None else len(self.names)
        labelled = [array for array in arrays.values() if _is_labelled(array)]
        if self.names and not labelled:
            raise TypeError(
                f"over={over!r} names dimensions, but no input is an xarray. Count the axes instead."
            )
        shapes = {self._shape_of(name, array): name for name, array in arrays.items()}
        if len(shapes) > 1:
            found = ", ".join(f"{name} has {' × '.join(map(str, shape))}" for shape, name in shapes.items())
            raise ValueError(f"The leading axes must have one length, the number of members, but {found}.")
        (self.shape,) = shapes
        self._labels: Any = labelled[0] if labelled else None
        self.chosen = None if where is None else np.flatnonzero(self._mask(where))
        self.count = math.prod(self.shape) if self.chosen is None else len(self.chosen)
        if self.names:
            self._check_coordinates(arrays | {"where": where})

    def _shape_of(self, name: str, array: Any) -> tuple[int, ...]:
        if self.names and _is_labelled(array):
            if lacking := [dim for dim in self.names if dim not in array.dims]:
                raise ValueError(f"over names {lacking[0]!r}, but {name} has the dimensions {array.dims}.")
            return tuple(array.sizes[dim] for dim in self.names)
        if len(array.shape) < self.rank:
            raise ValueError(f"over counts {self.rank} axes, but {name} has the shape {array.shape}.")
        return tuple(map(int, array.shape[: self.rank]))

    def _mask(self, where: Any) -> np.ndarray:
        dims = self.names or getattr(self._labels, "dims", ())[: self.rank]
        if _is_labelled(where) and dims:
            if set(where.dims) != set(dims):
                raise ValueError(f"where has the dimensions {where.dims}, but the members have {dims}.")
            where = where.transpose(*dims)
        mask = np.ma.filled(read("where", where), 0)
        if mask.shape != self.shape:
            raise ValueError(f"where has the shape {mask.shape}, but the members have {self.shape}.")
        if mask.dtype != bool and not ((mask == 0) | (mask == 1)).all():
            raise ValueError("where must hold only True and False, or 1 and 0. For labels, write labels > 0.")
        return mask

    def _check_coordinates(self, arrays: dict[str, Any]) -> None:
        """Members are paired by position, which would be wrong for a flipped axis."""
        for name, array in arrays.items():
            for dim in (self.names or ()) if _is_labelled(array) else ():
                indexes = [each.indexes[dim] for each in (array, self._labels) if dim in each.indexes]
                if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
                    raise ValueError(
                        f"{name} has other coordinates along {dim!r} than the first input. Align them."
                    )

    def with_members_first(self, array: Any, box: tuple[slice, ...]) -> Any:
        """That part of an array, which is all that is read of it."""
        if self.names and _is_labelled(array):
            return array.isel(dict(zip(self.names, box, strict=True))).load().transpose(*self.names, ...)
        return array[box[0] if self.rank == 1 else box]

    def rows(self, name: str, array: Any, start: int, stop: int, most: int) -> np.ndarray:
        """Those of the chosen members, from no more than so many at a time."""
        ids = np.arange(start, stop) if self.chosen is None else self.chosen[start:stop]
        if isinstance(array, np.ndarray) and (self.rank > 1 or self.chosen is not None):
            return read(name, array[np.unravel_index(ids, self.shape)])
        parts = []
        for near in np.split(ids, np.flatnonzero(np.diff((ids - ids[0]) // most)) + 1):
            boxes = _boxes(int(near[0]), int(near[-1]) + 1, self.shape)
            found = [read(name, self.with_members_first(array, box)) for box in boxes]
            span = _joined([a.reshape(math.prod(a.shape[: self.rank]), *a.shape[self.rank :]) for a in found])
            parts.append(span if len(span) == len(near) else span[near - near[0]])
        return _joined(parts)

    def marked(self, digest: str) -> str:
        """The digest of the chosen rows, with their places."""
        if self.chosen is None:
            return digest
        return hashlib.sha256(
            f"{digest}{self.shape}".encode() + self.chosen.astype("<i8").tobytes()
        ).hexdigest()

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The chosen members' results in their places, with NaN, 0 or False in the rest."""
        if self.chosen is not None:
            fill = np.nan if jax.numpy.issubdtype(rows.dtype, np.inexact) else 0
            every = np.full((math.prod(self.shape), *rows.shape[1:]), fill, rows.dtype)
            every[self.chosen], rows = rows, every
        return rows.reshape(*self.shape, *rows.shape[1:])

    def labelled(self, results: PyTree) -> PyTree:
        """If the axes were named, each array as a DataArray with their coordinates."""
        if not (names := self.names):
            return results
        coords = {name: each for name, each in self._labels.coords.items() if set(each.dims) <= set(names)}

        def label(path: Any, leaf: Any) -> Any:
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "result"
            dims = (*names, *(f"{name}_dim_{k}" for k in range(leaf.ndim - self.rank)))
            return type(self._labels)(leaf, coords, dims, name) if isinstance(leaf, np.ndarray) else leaf

        return jax.tree.map_with_path(label, results)


def _names(over: Any) -> tuple[str, ...] | None:
    if not isinstance(over, str | tuple | list):
        return None
    names = (over,) if isinstance(over, str) else tuple(over)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(
            f"over must be a number of leading axes, or distinct names of dimensions; got {over!r}."
        )
    return names


def _is_labelled(array: Any) -> bool:
    return hasattr(type(array), "isel") and hasattr(type(array), "coords")


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)


def _boxes(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """The fewest boxes that hold just those members, in order."""
    each = math.prod(shape[1:])
    while start < stop:
        row, within = divmod(start, each)
        whole = 0 if within else (stop - start) // each
        end = start + whole * each if whole else min(stop, (row + 1) * each)
        if whole:
            yield (slice(row, row + whole), *(slice(size) for size in shape[1:]))
        else:
            yield from ((slice(row, row + 1), *box) for box in _boxes(within, end - row * each, shape[1:]))
        start = end
