"""The names of a fit's parameters, and the order in which the user thinks of them."""

import collections
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxfr._src.fitting.sets import shape_of
from jaxfr._src.problem.layout import coordinate_names, is_coordinate
from jaxfr._src.results.result import Result
from jaxfr._src.trees import PyTree


def with_every_parameter(
    model: Callable[..., Any], lower: PyTree, upper: PyTree, given: Mapping[str, Any]
) -> tuple[tuple[str, ...], PyTree]:
    """The model's positional names, and `lower` with an entry for each if nothing else gives x a shape."""
    names, is_all = _positional_names(model, given.get("args", ()))
    shapes = [shape_of(each) for each in (lower, upper, *map(given.get, ("x0", "integrality", "periodic")))]
    starts = shape_of(given.get("starts"))
    if any(shape != () for shape in shapes) or starts is None or len(starts) > 1:
        return names, lower
    if not is_all:
        raise ValueError(
            "The number of parameters is unknown: the bounds are scalars, and the model's signature does "
            "not name them all. Give lower, upper or x0 an entry for each parameter."
        )
    return names, lower * np.ones(max(len(names), 1), bool)


def _positional_names(model: Callable[..., Any], args: Any) -> tuple[tuple[str, ...], bool]:
    """The model's positional parameters between xdata and `args`, and whether it can take no others."""
    if (signature := _signature(model)) is None:
        return (), False
    parameters = signature.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    count = len(names) - (len(args) if isinstance(args, tuple) else 1)
    return tuple(names[:count]), all(p.kind != p.VAR_POSITIONAL for p in parameters)


def named(result: Result, *given: PyTree, model: Any = None, positional: tuple[str, ...] = ()) -> Result:
    """Add `names` and `order`. JAX sorts a dict, so the order is the model's, or else that `given`."""
    x = jax.tree.map(lambda leaf: np.empty(np.shape(leaf)) if is_coordinate(leaf) else None, result.x)
    is_spread = type(x) in (tuple, list) or (isinstance(x, np.ndarray) and x.ndim)
    if is_spread and len(x) <= len(positional):
        x = collections.OrderedDict(zip(positional, x, strict=False))
    order = None
    if isinstance(result.x, dict):
        keys = [
            *(_signature(model) or ()),
            *(key for tree in given if isinstance(tree, dict) for key in tree),
            *x,
        ]
        places = [keys.index(key) for key in x for leaf in jax.tree.leaves(x[key]) for _ in range(leaf.size)]
        order = None if places == sorted(places) else tuple(np.argsort(places, kind="stable").tolist())
    return dataclasses.replace(result, names=tuple(coordinate_names(x)), order=order)


def _signature(model: Any) -> Mapping[str, inspect.Parameter] | None:
    try:
        return inspect.signature(model).parameters
    except (TypeError, ValueError):
        return None
