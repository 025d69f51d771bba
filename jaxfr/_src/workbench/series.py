"""A curve fit as series of real numbers to draw: one for each data set, column and part."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.fitting import sets
from jaxfr._src.fitting.functions import call_model, declared
from jaxfr._src.fitting.gaps import array_or_none, is_list_of_numbers
from jaxfr._src.fitting.labels import deviation_of, numbers_of, with_unit
from jaxfr._src.fitting.propagation import propagate
from jaxfr._src.problem.data import broadcasts, with_nan
from jaxfr._src.problem.units import in_unit, unit_of
from jaxfr._src.results.result import Result
from jaxfr._src.trees import PyTree

SMOOTH = 400  # points on a curve, beside the data's own
AGREES = 0.01  # of a curve's range: a model that takes each point by itself keeps to this among other points


class Series(NamedTuple):
    name: str
    x: Any
    y: Any
    sigma: Any
    x_sigma: Any
    residuals: Any
    along: Any  # where the curve is
    curve: Any
    band: Any


class _Axis(NamedTuple):
    """The one predictor of a data set."""

    leaf: int  # which of xdata's it is
    axis: int  # of ydata, along which it lies
    values: np.ndarray


def series_of(
    model: Callable[..., Any],
    xdata: PyTree,
    ydata: PyTree,
    fit: Result,
    sigma: PyTree,
    x_sigma: PyTree,
    args: Any,
) -> tuple[list[Series], str]:
    """The series, and the name of what they are drawn against."""
    paths, given, structure = sets.split(ydata, sigma)
    data = [with_nan(numbers_of("ydata", each)) for each in given]
    pairs, x_structure = jax.tree.flatten_with_path(xdata, is_leaf=is_list_of_numbers)
    leaves = [_plain(leaf) for _, leaf in pairs]
    axes: list[Any] = [_axis(pairs, path, y.shape) for path, y in zip(paths, data, strict=True)]

    def curves(changed: dict[int, np.ndarray]) -> list[tuple[Any, Any]]:
        """Each set's curve and its standard error, with some leaves of xdata changed."""
        at = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        function = declared(
            "model", model, {"args": args}, jax.tree.unflatten(x_structure, at), how=call_model
        )

        def outputs(x: PyTree) -> list[Any]:
            each = sets.shared_out("The model's output", function.at(x), structure, "ydata", shares=False)
            return [_in_unit_of(output, one) for output, one in zip(each, given, strict=True)]

        return [(np.asarray(a), np.asarray(b)) for a, b in zip(*propagate(outputs, fit), strict=True)]

    has_axes, found = all(axes), curves({})
    along = [axis and axis.values for axis in axes]
    if has_axes and (smooth := _smooth(curves, found, axes, leaves)):
        along, found = smooth
    sigmas = sets.shared_out("sigma", sigma, structure, "ydata")
    x_sigmas = sets.shared_out("x_sigma", x_sigma, x_structure, "xdata")
    residuals = sets.shared_out("The residuals", fit.residuals, structure, "ydata")
    series: list[Series] = []
    for i, (path, y) in enumerate(zip(paths, data, strict=True)):
        axis, name = axes[i] if has_axes else None, jax.tree_util.keystr(path, simple=True, separator=".")
        x_bars = axis and _bars(x_sigmas[axis.leaf], pairs[axis.leaf][1], np.shape(leaves[axis.leaf]))
        like_y = y, _bars(sigmas[i], given[i], y.shape), np.asarray(residuals[i])
        labels = getattr(given[i], "columns", None) if axis and axis.axis == 0 else None
        series += _rows(name or "data", labels, axis, x_bars, like_y, along[i], found[i])
    return series, str(getattr(pairs[axes[0].leaf][1], "name", None) or "x") if has_axes else "fitted value"


def _plain(leaf: Any) -> Any:
    """As `curve_fit` hands it to the model, but with NaN in its gaps."""
    array = None if hasattr(type(leaf), "to_numpy") or hasattr(type(leaf), "columns") else array_or_none(leaf)
    return leaf if array is None else with_unit(with_nan(array), unit_of(leaf))


def _in_unit_of(output: Any, ydata: Any) -> Any:
    output = output if unit_of(ydata) is None else in_unit("The model", output, unit_of(ydata))
    return jax.numpy.stack(output) if isinstance(output, list | tuple) else output


def _axis(pairs: list[Any], path: Any, shape: tuple[int, ...]) -> _Axis | None:
    """It is among the leaves at the set's own place in xdata, or else among all."""
    own = [i for i, (place, _) in enumerate(pairs) if place[: len(path)] == path] or range(len(pairs))
    arrays = [(i, array) for i in own if (array := array_or_none(pairs[i][1])) is not None]
    if len(arrays) != 1:
        return None
    ((index, array),) = arrays
    if array.size not in array.shape or array.size not in shape or np.iscomplexobj(array):
        return None
    return _Axis(index, shape.index(array.size), with_nan(array).astype(float).ravel())


def _smooth(curves: Callable[..., Any], at_data: list[Any], axes: list[_Axis], leaves: list[Any]) -> Any:
    """Places between the points too, and the curves there; or None if the model is tied to its own points."""
    along, changed = [], {}
    for leaf, _, values in axes:
        known = values[np.isfinite(values)]
        along.append(np.union1d(np.linspace(known.min(), known.max(), SMOOTH), known))
        shape = [-1 if size > 1 else 1 for size in np.shape(leaves[leaf])]
        changed[leaf] = with_unit(along[-1].reshape(shape), unit_of(leaves[leaf]))
    with contextlib.suppress(Exception):  # as it is by an offset for each
        found = curves(changed)
        for (_, axis, values), places, (curve, _), (own, _) in zip(axes, along, found, at_data, strict=True):
            if own.ndim and np.isfinite(own).any():
                there = curve.take(np.searchsorted(places, values), axis, mode="clip")
                if (
                    curve.shape[axis] != len(places)
                    or (abs(there - own) > AGREES * np.ptp(own[np.isfinite(own)].real)).any()
                ):
                    return None
        return along, found
    return None


def _bars(sigma: Any, data: Any, shape: tuple[int, ...]) -> Any:
    if sigma is None:
        return None
    bars = abs(with_nan(deviation_of("sigma", sigma, "its data", data)))
    return np.broadcast_to(
        bars if broadcasts(bars.shape, shape) else np.sqrt(np.diag(bars)).reshape(shape), shape
    )


def _rows(
    name: str, labels: Any, axis: Any, x_bars: Any, like_y: Any, along: Any, found: Any
) -> Iterator[Series]:
    shape = like_y[0].shape

    def rows(array: Any, length: int | None = None) -> Any:
        if array is None:
            return None
        if axis is None:
            return np.broadcast_to(array, shape).reshape(1, -1)
        whole = (*shape[: axis.axis], length or shape[axis.axis], *shape[axis.axis + 1 :])
        return np.moveaxis(np.broadcast_to(array, whole), axis.axis, -1).reshape(-1, whole[axis.axis])

    y, bars, residuals = map(rows, like_y)
    curves, bands = (rows(each, axis and len(along)) for each in found)
    parts = {", real": np.real, ", imaginary": np.imag} if np.iscomplexobj(like_y[0]) else {"": np.real}
    for suffix, part in parts.items():
        for k, curve in enumerate(part(curves)):
            x, places = (curve, curve) if axis is None else (axis.values, along)
            order = np.argsort(places)[: np.isfinite(places).sum()]
            own: Any = None if bars is None else bars[k], None if x_bars is None else x_bars.ravel()
            shown = np.isfinite(x + part(y)[k] + sum(each for each in own if each is not None))
            yield Series(
                name + f" {k if labels is None else labels[k]}" * (len(curves) > 1) + suffix,
                *(a if a is None else a[shown] for a in (x, part(y)[k], *own, part(residuals)[k])),
                *(a[order] for a in (places, curve, part(bands)[k])),
            )
