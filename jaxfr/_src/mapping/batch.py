"""The inputs: checked once, and then read a block at a time."""

import functools
import hashlib
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxfr._src.mapping.grid import Grid
from jaxfr._src.mapping.leaves import Leaf, Rows, as_bytes, untyped
from jaxfr._src.problem.data import read, with_nan, would_wrap
from jaxfr._src.problem.precision import loses_spread
from jaxfr._src.trees import PyTree, is_traced, structure_of

MOST_BYTES = 2**24  # of input in one read: small beside any memory, and large beside the cost of a read
SAMPLE = 16  # of the first members, which show whether float32 can hold an input
NOT_TRACEABLE = (
    "jaxfr.map runs in Python, so it cannot be used under jit, vmap, grad or scan. "
    "Put the transformation inside solve, or use jax.vmap."
)


class Batch:
    """Pytrees of arrays that share the axes which run over the members."""

    def __init__(self, batched: tuple[PyTree, ...], over: Any = 1, where: Any = None) -> None:
        if is_traced((batched, where)):
            raise TypeError(NOT_TRACEABLE)
        pairs, self.structure = jax.tree.leaves_with_path(batched), structure_of(batched)
        if not pairs:
            raise ValueError("There is nothing to map over. Pass at least one array, with a row a member.")
        arrays = {f"batched{jax.tree_util.keystr(path)}": array for path, array in pairs}
        for name, array in arrays.items():
            _check(name, array)
        self.grid = Grid(arrays, over, where)
        opened = [_open(name, array, self.grid) for name, array in arrays.items()]
        self._arrays, self.leaves, stored = map(list, zip(*opened, strict=True))
        # A leaf that JAX rounds to float32 comes again as the words of its float64, for the fits to take.
        self.rounded = [k for k, dtype in enumerate(stored) if dtype == np.float64 != self.leaves[k].dtype]
        words = [Leaf("", (*self.leaves[k].shape, 2), np.dtype(np.uint32)) for k in self.rounded]
        self.columns = self.leaves + words
        self.count = self.grid.count
        self.most_rows = max(1, MOST_BYTES // max(1, sum(leaf.nbytes for leaf in self.leaves)))
        self._reading = threading.Lock()  # not every file library is safe to call from two threads

    def read(self, blocks: Sequence[int], size: int) -> Rows:
        """These blocks end to end. A short one repeats its last member, which solve is sure to accept."""
        rows = [np.empty((len(blocks), size, *leaf.shape), leaf.dtype) for leaf in self.columns]
        for place, block in enumerate(blocks):
            for whole, part in zip(rows, self._read(block * size, size), strict=True):
                whole[place, : len(part)] = part
                whole[place, len(part) :] = part[-1]
        return [whole.reshape(len(blocks) * size, *whole.shape[2:]) for whole in rows]

    @functools.cached_property
    def blurred(self) -> set[int]:
        """The places of the leaves that float32 cannot resolve, such as timestamps."""
        if not (self.rounded and self.count):
            return set()
        parts = self.unrounded(self._read(0, min(SAMPLE, self.most_rows)))
        return {k for k, part in parts.items() if _is_blurred(part)}

    def words(self, rows: Rows) -> dict[int, np.ndarray]:
        """Those of the float64 of each leaf that is rounded, by its place."""
        return dict(zip(self.rounded, rows[len(self.leaves) :], strict=True))

    def unrounded(self, rows: Rows) -> dict[int, np.ndarray]:
        return {k: part.view(float)[..., 0] for k, part in self.words(rows).items()}

    def digest(self) -> str:
        """Of every value as solve sees it, however the arrays are stored."""
        digests = [hashlib.sha256() for _ in self.leaves]
        for start in range(0, self.count, self.most_rows):
            for digest, part in zip(digests, self._read(start, self.most_rows), strict=False):
                digest.update(as_bytes(part).data)
        return self.grid.marked(hashlib.sha256(b"".join(digest.digest() for digest in digests)).hexdigest())

    def _read(self, start: int, length: int) -> Rows:
        span = start, min(start + length, self.count), self.most_rows
        with self._reading:
            parts = [
                self.grid.rows(leaf.name, a, *span) for a, leaf in zip(self._arrays, self.leaves, strict=True)
            ]
        exact = [np.ascontiguousarray(with_nan(parts[k]), float)[..., None] for k in self.rounded]
        return [*map(_plain, parts, self.leaves), *(part.view(np.uint32) for part in exact)]


def _is_blurred(members: np.ndarray) -> bool:
    """Whether most that are not blank lose the spread of their largest column, as a table's times would.

    So a curve that happens to be flat does not count, and neither does the dark edge of an image.
    """

    def loses(member: np.ndarray) -> bool:
        columns = np.moveaxis(member, np.argmax(member.shape), -1).reshape(-1, max(member.shape))
        return loses_spread(columns[np.nanargmax(abs(columns)) // columns.shape[1]])

    found = [loses(member) for member in members if member.size > 1 and np.isfinite(member).any()]
    return 2 * sum(found) > len(found)


def _check(name: str, array: Any) -> None:
    if not np.isscalar(array) and not (hasattr(array, "shape") and hasattr(array, "__getitem__")):
        raise TypeError(f"{name} must be an array with a row for each member; got {type(array).__name__}.")
    if not getattr(array, "shape", ()):
        raise ValueError(
            f"{name} has no leading axis to map over. Let solve close over what all the members share, "
            "and turn a list of members into an array."
        )


def _open(name: str, array: Any, grid: Grid) -> tuple[Any, Leaf, np.dtype]:
    """Something that slices by position, what one of its rows is, and its own dtype. One row is read."""
    array, key_impl = untyped(array)
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        array = multihost_utils.process_allgather(array, tiled=True)
    declared = getattr(array, "dtype", None)
    if (
        isinstance(array, jax.Array)
        or hasattr(array, "iloc")
        or not isinstance(declared, np.dtype)
        or declared.hasobject
    ) and not (grid.names and hasattr(array, "isel")):
        array = read(name, array)  # it is in memory already, and pandas may take a slice for labels
    first = tuple(slice(0, min(1, size)) for size in grid.shape)
    row = read(name, grid.with_members_first(array, first))  # packed integers are read as floats
    return (
        array,
        Leaf(name, row.shape[grid.rank :], jax.dtypes.canonicalize_dtype(row.dtype), key_impl),
        row.dtype,
    )


def _plain(part: np.ndarray, leaf: Leaf) -> np.ndarray:
    if leaf.dtype.kind in "biu":
        if np.ma.is_masked(part) or part.dtype.kind in "fc":
            raise TypeError(
                f"{leaf.name} has masked entries or floats, which {leaf.dtype} cannot hold: solve sees a gap "
                "as NaN. Convert it to floats, or fill it."
            )
        if would_wrap(part, leaf.dtype):
            raise ValueError(
                f"{leaf.name} holds integers beyond {leaf.dtype}. Convert it, or enable float64."
            )
    with np.errstate(over="ignore"):  # as in JAX, a value beyond float32 becomes inf
        return np.asarray(with_nan(part), leaf.dtype)
