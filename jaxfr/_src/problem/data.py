"""Where outside data becomes arrays: what its dtype is, what is a gap, and which points a gap takes out.

Concrete data stays in NumPy, where it compiles nothing and can be checked even under jit.
"""

import collections
import datetime
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.trees import is_key, is_traced

DATES = (
    "{0} holds dates or durations. Turn them into numbers in a unit of your choice, such as days: "
    "({0} - {0}.min()) / np.timedelta64(1, 'D') for dates, and {0} / np.timedelta64(1, 'D') for durations."
)


def xp_for(*arrays: Any) -> Any:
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
    if hasattr(type(given), "m_as"):  # pint, whose __array__ warns
        given = given.magnitude
    if hasattr(type(given), "__dask_graph__"):  # Dask, whose __array__ loses its mask too
        given = given.compute()
    if is_table(given) and not isinstance(given, np.ndarray) and len(set(given.dtypes)) > 1:
        return _stack([_load(column) for _, column in _items(given)]).T  # or each entry becomes an object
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
    is_frame = hasattr(type(leaf), "iloc") or hasattr(type(leaf), "get_columns")  # of pandas, or of polars
    return is_frame and hasattr(type(leaf), "columns") and hasattr(type(leaf), "to_numpy")


def rows(table: Any, index: np.ndarray) -> Any:
    return table.take(index) if hasattr(table, "take") else table[index]


def columns(table: Any) -> dict[Any, Any]:
    """Each column as `as_array` gives it. JAX would sort the keys of a plain dict."""
    return collections.OrderedDict((name, as_array(column)) for name, column in _items(table))


def _items(table: Any) -> Any:
    if hasattr(table, "iloc"):
        return table.items()
    return [(name, table[name]) for name in (table.dtype.names if hasattr(table, "dtype") else table.columns)]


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


def holds_integers(leaf: Any) -> bool:
    """Whether it is an array or a DataFrame with integers or flags, which arithmetic could overflow."""
    if is_table(leaf):
        return hasattr(leaf, "iloc") and any(dtype.kind in "biu" for dtype in leaf.dtypes)
    return _is_array(leaf) and leaf.dtype.kind in "biu"


def widened(leaf: Any, kind: type | None, least: np.dtype) -> Any:
    """An array as floats that are at least so wide, or as the widest signed integers: by its `kind`."""
    if kind and is_table(leaf) and holds_integers(leaf):
        return leaf.astype({name: kind for name, dtype in leaf.dtypes.items() if dtype.kind in "biu"})
    if kind is None or not _is_array(leaf) or (kind is int and leaf.dtype == bool):
        return leaf
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        dtype = np.promote_types(leaf.dtype, least)
    else:
        dtype = least if kind is float else np.dtype(int)
    if isinstance(leaf, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    return leaf if dtype == leaf.dtype else leaf.astype(dtype)


def _is_array(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray) and leaf.ndim and not is_key(leaf)
    return bool(is_array and _holds_numbers(leaf))
