"""Giving a result back the leaves of x that are not numbers, which no compiled program can return."""

import dataclasses
from collections.abc import Callable

from jaxfr._src.problem.layout import Layout
from jaxfr._src.results.result import Result
from jaxfr._src.trees import PyTree


def map_points(function: Callable[[PyTree], PyTree], result: Result) -> Result:
    """Apply `function` to each field that has the structure of x."""
    minima = result.minima and result.minima._replace(x=function(result.minima.x))
    like_x = {name: getattr(result, name) for name in ("x", "population", "stderr", "at_bound", "unscanned")}
    mapped = {name: function(tree) for name, tree in like_x.items() if tree is not None}
    interval = result.interval and (function(result.interval[0]), function(result.interval[1]))
    profile = result.profile and result.profile._replace(lowest_x=function(result.profile.lowest_x))
    return dataclasses.replace(result, minima=minima, interval=interval, profile=profile, **mapped)


def with_held(layout: Layout, result: Result) -> Result:
    return result if layout.held is None else map_points(layout.with_held, result)
