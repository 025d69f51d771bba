"""Gaps in a fit's data: finding them, and filling them with harmless numbers."""

import contextlib
import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.fitting.labels import numbers_of, with_unit
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.data import columns, is_missing, is_table, point_axes, rows, would_wrap, xp_for
from jaxfr._src.problem.units import unit_of
from jaxfr._src.trees import is_key, is_numeric, is_traced

NAN = "{} is NaN. To fit the other points, pass nan_policy='omit'."


class Predictor(NamedTuple):
    """A leaf of xdata."""

    filled: Any  # as the model is to get it
    refilled: Any = None  # with other numbers in its gaps; None if it can have none
    gaps: tuple[Any, ...] = ()  # for each data set, the points that it takes out, or None


def in_one_call(*static: int) -> Callable[..., Any]:
    """Run a function at once on NumPy's arrays. On tracers it is one program, and not one for each line."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = jax.jit(function, static_argnums=static)
        return functools.wraps(function)(lambda *args: (compiled if is_traced(args) else function)(*args))

    return decorate


def unmasked(array: Any) -> tuple[Any, Any]:
    """The plain array, and its mask, or None if it has none."""
    return (np.asarray(array), np.ma.getmaskarray(array)) if np.ma.isMaskedArray(array) else (array, None)


def either(*masks: Any) -> Any:
    """Where any is true, of those that are not None."""
    given = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.or_, given) if given else None


def is_nan(array: Any, mask: Any = None) -> Any:
    """Where it is NaN, but not masked."""
    return array != array if mask is None else (array != array) & ~mask


def missing(array: Any, mask: Any, omit: bool) -> Any:
    """Where its gaps are, or None if it can have none."""
    return either(mask, is_nan(array) if omit else None)


def filled(array: Any, gaps: Any, across: tuple[int, ...] = (), last: Any = False) -> Any:
    """Each gap gets a copy of the first whole point, or of the last. A point spans the axis `across`."""
    xp, step = xp_for(array, gaps), -1 if last else 1
    points = xp.moveaxis(array, across, [-1] * len(across))
    whole = xp.asarray(points.reshape(gaps.size, -1))[::step][xp.argmin(gaps.ravel()[::step])]
    whole = xp.where(gaps.all(), xp.ones_like(whole), whole).reshape(points.shape[gaps.ndim :])
    return xp.moveaxis(
        xp.where(gaps[..., None] if across else gaps, whole, points), [-1] * len(across), across
    )


def is_list_of_numbers(node: Any) -> bool:
    """Whether it is a vector, or a list of such rows. A tuple of vectors stays a pytree."""
    if type(node) not in (list, tuple, range) or all(item is None for item in node):
        return False
    if type(node) is list and all(map(is_list_of_numbers, node)):
        return len(set(map(len, node))) == 1
    return all(isinstance(a, numbers.Number) or is_missing(a) or (is_numeric(a) and not a.ndim) for a in node)


def array_or_none(leaf: Any) -> Any:
    """The numbers of a leaf of xdata. None for a scalar, or for anything that holds no numbers."""
    with contextlib.suppress(TypeError):
        if is_list_of_numbers(leaf) or hasattr(type(leaf), "__array__") or is_traced(leaf):
            return None if is_key(leaf) or not (array := numbers_of("xdata", leaf)).ndim else array
    return None


def predictor(name: str, leaf: Any, shapes: list[tuple[int, ...]], omit: bool, checks: Checks) -> Predictor:
    """`shapes` are those of the data sets that it may lie against."""
    if getattr(type(leaf), "has_masked_values", False) and leaf.has_masked_values:
        raise ValueError(
            f"{name} is a table with masked entries. Pass its columns in a dict, to leave them out."
        )
    if table := is_table(leaf):  # one number stands for each row
        array = np.zeros(len(leaf))
        for column in filter(is_numeric, columns(leaf).values()):
            array[np.nonzero(np.isnan(column))[0]] = np.nan
    elif (array := array_or_none(leaf)) is None:
        return Predictor(leaf)
    array, mask = unmasked(array)
    if not omit:
        checks.refuse_if(is_nan, (array, mask), Cause.NAN_IN_XDATA, name + NAN)
    if not is_traced(array) and would_wrap(array):
        array = array.astype(float)
    unit, is_labelled = unit_of(leaf), hasattr(type(leaf), "to_numpy") or hasattr(type(leaf), "columns")
    whole = Predictor(leaf if table or is_labelled or unit is not None else array)  # the model may use those
    if not (omit if is_traced(array) else np.any(missing(array, mask, omit))):
        return whole
    ways = [point_axes(array.shape, shape) for shape in shapes]
    if len(axes := {way[0] for way in ways if way}) != 1:
        checks.refuse_if(
            _has_gaps,
            (array, mask),
            Cause.AMBIGUOUS_GAP,
            f"{name} has gaps, but its shape {np.shape(leaf)} does not say which of ydata's "
            f"{', '.join(map(str, shapes))} they take out. Give it ydata's shape, or fill its gaps and put "
            "them in ydata.",
        )
        return whole
    lacking = tuple(way and way[1] for way in ways)
    found = _in_two_ways(np.arange(len(leaf)) if table else array, array, mask, omit, axes.pop(), lacking)
    if table:
        return found._replace(filled=rows(leaf, found.filled), refilled=rows(leaf, found.refilled))
    return found._replace(filled=with_unit(found.filled, unit), refilled=with_unit(found.refilled, unit))


def _has_gaps(array: Any, mask: Any) -> Any:
    return missing(array, mask, True).any()


@in_one_call(3, 4, 5)
def _in_two_ways(
    values: Any, array: Any, mask: Any, omit: bool, across: tuple[int, ...], lacking: tuple[int | None, ...]
) -> Predictor:
    """The `values`, filled in the gaps of `array`, whose points lack so many of each set's last axes."""
    gaps = missing(array, mask, omit).any(across)
    each = tuple(None if count is None else gaps.reshape(gaps.shape + (1,) * count) for count in lacking)
    return Predictor(filled(values, gaps, across), filled(values, gaps, across, last=True), each)
