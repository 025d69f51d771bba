"""Where outside data becomes arrays: what its dtype is, what is a gap, and which points a gap takes out.

Concrete data stays in NumPy, where it compiles nothing and can be checked even under jit.
"""

import collections
import contextlib
import datetime
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.trees import PyTree, is_key, is_numeric, is_traced

DATES = (
    "{0} holds dates or durations. Turn them into numbers in a unit of your choice, such as days: "
    "({0} - {0}.min()) / np.timedelta64(1, 'D') for dates, and {0} / np.timedelta64(1, 'D') for durations."
)


def namespace(*arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


def read(name: str, given: Any) -> Any:
    """The numbers of any array, table or nested list. A mask is kept, and None and pandas' NA become NaN."""
    if is_traced(given):
        return jnp.asarray(given)
    array = _load(given)
    if not _holds_numbers(array):
        cure = f" {DATES.format(name)}" if has_dates(array) else ""
        raise TypeError(f"{name} must hold numbers; its dtype is {array.dtype}.{cure}")
    widest = {"g": np.dtype(float), "G": np.dtype(complex)}  # JAX has no long double
    native = array.dtype if array.dtype.isnative else array.dtype.newbyteorder()
    return array.astype(widest.get(array.dtype.char, native), copy=False)


def _load(given: Any) -> np.ndarray:
    if hasattr(type(given), "dims"):  # xarray, whose __array__ loses the mask of what it wraps
        given = getattr(given, "data", given)
    if hasattr(type(given), "__dask_graph__"):  # so does Dask's
        given = given.compute()
    if is_table(given) and hasattr(given, "iloc") and len(set(given.dtypes)) > 1:
        return _stack([_load(column) for _, column in given.items()]).T  # or each entry becomes an object
    if isinstance(given, list | tuple) and not all(map(np.isscalar, given)):
        return _stack([_load(item) for item in given])
    array = np.asanyarray(given)  # a netCDF variable applies its scale and its mask only now
    mask, array = np.ma.getmask(array), np.asarray(array)
    if array.dtype == object:
        items = [np.nan if is_missing(item) else item for item in array.flat]
        if all(isinstance(item, numbers.Number | np.bool_) for item in items):
            found = np.array(items).reshape(array.shape)
            array = found.astype(float) if found.dtype == object else found
    return array if mask is np.ma.nomask else np.ma.masked_array(array, mask)


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    """If the arrays are not rows of numbers, the result does not hold numbers either."""
    if len({array.shape for array in arrays}) > 1:
        return np.empty(0, object)
    if others := [array for array in arrays if not _holds_numbers(array)]:
        return others[0]
    return (np.ma if any(map(np.ma.isMaskedArray, arrays)) else np).stack(arrays)


def _holds_numbers(array: Any) -> bool:
    return array.dtype.kind in "biufc" or (array.dtype.kind == "V" and jnp.issubdtype(array.dtype, np.number))


def is_missing(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def is_table(leaf: Any) -> bool:
    """Whether it is a DataFrame or a structured array, whose columns a function may ask for by name."""
    if isinstance(leaf, np.ndarray):
        return bool(leaf.dtype.names)
    return hasattr(type(leaf), "iloc") and hasattr(type(leaf), "columns") and hasattr(type(leaf), "to_numpy")


def columns(table: Any) -> dict[Any, Any]:
    """Each column as `as_array` gives it. JAX would sort the keys of a plain dict."""
    pairs = [(n, table[n]) for n in table.dtype.names] if isinstance(table, np.ndarray) else table.items()
    return collections.OrderedDict((name, as_array(column)) for name, column in pairs)


def has_dates(leaf: Any) -> bool:
    if is_table(leaf):
        return any(map(has_dates, columns(leaf).values()))
    kind = getattr(getattr(leaf, "dtype", None), "kind", None)
    first = next(iter(np.ravel(leaf)), None) if kind == "O" else leaf
    # The periods of pandas and the calendars of cftime are no kind of datetime, but can be written as one.
    return kind in ("m", "M") or isinstance(first, datetime.timedelta) or hasattr(first, "strftime")


def as_array(leaf: Any) -> Any:
    """The numbers of an object with `__array__`, with NaN in its gaps. Any other leaf is left as it is."""
    if isinstance(leaf, jax.Array | np.generic) or not hasattr(type(leaf), "__array__"):
        return leaf
    try:
        array = read("", leaf)
    except TypeError:
        return leaf
    return with_nan(array.astype(float) if would_wrap(array) else array)


def with_nan(array: np.ndarray) -> np.ndarray:
    """A plain array, with NaN for each masked entry."""
    return np.where(np.ma.getmask(array), np.nan, array) if np.ma.is_masked(array) else np.asarray(array)


def would_wrap(array: np.ndarray, kept: Any = None) -> bool:
    """Whether it holds integers beyond the dtype that is `kept`. Without float64, JAX keeps 32 bits."""
    kept = jax.dtypes.canonicalize_dtype(array.dtype) if kept is None else kept
    if array.dtype.kind not in "iu" or kept == array.dtype or not array.size:
        return False
    return bool(array.min() < np.iinfo(kept).min or array.max() > np.iinfo(kept).max)


def point_axes(shape: tuple[int, ...], points: tuple[int, ...]) -> tuple[tuple[int, ...], int] | None:
    """How an array of predictors lies against the `points`, or None unless there is just one way.

    The answer is the axis, if any, that runs over the predictors, and how many axes the rest lacks at
    its end. The rest must match the first or the last axes of the points.
    """
    for choices in ([()], [(0,), (len(shape) - 1,)]):
        ways = set()
        for across in choices:
            rest = [size for axis, size in enumerate(shape) if axis not in across]
            for lacking in (0, max(len(points) - len(rest), 0)):
                if np.prod(rest) > 1 and broadcasts((*rest, *[1] * lacking), points):
                    ways.add((across, lacking))
        if ways:
            return ways.pop() if len(ways) == 1 else None
    return None


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False))


def call_with_floats(function: Callable[[PyTree, PyTree], Any], x: PyTree, data: PyTree) -> Any:
    """`function(x, data)`, with each array of `data` in floats that are at least as wide as x.

    Integers would wrap round or overflow. An array that the function refuses as floats, such as an index,
    comes as the widest signed integers, or else as it is. A table comes as a dict of columns, or else whole.
    """
    leaves, structure = jax.tree.flatten(data)
    if any(map(is_table, leaves)):
        named = [columns(leaf) if is_table(leaf) else leaf for leaf in leaves]
        with contextlib.suppress(Exception):
            return call_with_floats(function, x, jax.tree.unflatten(structure, named))
    least = np.result_type(
        *(leaf.dtype for leaf in jax.tree.leaves(x) if is_numeric(leaf) and not is_key(leaf))
    )
    options = [_widened(leaf, least) for leaf in leaves]

    def call(leaves: list[Any]) -> Any:
        return function(x, jax.tree.unflatten(structure, leaves))

    def accepts(leaves: list[Any]) -> bool:
        def attempt() -> None:
            call(leaves)

        with contextlib.suppress(Exception):
            jax.eval_shape(attempt) if is_traced(x) else attempt()
            return True
        return False

    if any(options):
        with contextlib.suppress(Exception):  # an error of the function's own comes again below
            return call([wider[0] if wider else leaf for leaf, wider in zip(leaves, options, strict=True)])
        for i, wider in enumerate(options):
            leaves[i] = next((a for a in wider if accepts([*leaves[:i], a, *leaves[i + 1 :]])), leaves[i])
    return call(leaves)


def _widened(leaf: Any, least: np.dtype) -> list[Any]:
    """The forms of a leaf that are better than its own, best first."""
    if is_table(leaf) and hasattr(leaf, "iloc"):
        whole = [name for name, dtype in leaf.dtypes.items() if dtype.kind in "biu"]
        return [leaf.astype(dict.fromkeys(whole, dtype)) for dtype in (float, int) if whole]
    if (
        not isinstance(leaf, jax.Array | np.ndarray)
        or not leaf.ndim
        or is_key(leaf)
        or not _holds_numbers(leaf)
    ):
        return []
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        dtypes = [jnp.promote_types(leaf.dtype, least)]
    else:
        dtypes = [least] if leaf.dtype == bool else [least, jax.dtypes.canonicalize_dtype(int)]
    return [leaf.astype(dtype) for dtype in dtypes if dtype != leaf.dtype]
