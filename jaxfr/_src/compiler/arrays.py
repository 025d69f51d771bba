"""An array as a function from an index to a node. It is computed where it is used, and seldom stored.

A place along an axis is an int if it is known, and else a node. Short axes are written out, so that what
differs along them, such as the columns of a Jacobian, is separate code in one loop over the long axes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.compiler.graph import COSTS, INDEX, Graph, Node
from jaxfr._src.compiler.pairs import Pair, each, parts

FEW = 16  # elements of a short axis: the parameters of a fit that the registers and the first cache hold
DEEPEST = 48  # arrays whose elements are worked out within each other, which Python's stack must hold

Place = Any  # an int or a node
Index = tuple[Place, ...]
Shape = tuple[int, ...]
Value = Any  # a node, or a `Pair` of them


class Window(NamedTuple):
    """The only part of an array in which it may differ from `base`."""

    base: "Array"
    starts: Index
    sizes: Shape


class Type(NamedTuple):
    graph: Graph
    shape: Shape
    dtype: np.dtype

    def of(self, element: Callable[[Index], Value], cheap: bool = False) -> "Array":
        """An array is `cheap` if it only moves what is in memory already."""
        return Array(self, element, cheap)

    def const(self, number: Any) -> Value:
        if self.dtype.kind != "c":
            return self.graph.const(number, self.dtype)
        return Pair(*(self.graph.const(part, real_type(self.dtype)) for part in (number.real, number.imag)))

    def full(self, number: Any) -> "Array":
        return self.of(lambda _: self.const(number), cheap=True)

    def in_memory(self, memory: Node) -> "Array":
        def element(index: Index) -> Value:
            at = flat(index, self.shape)
            return (
                Pair(memory.load(2 * at), memory.load(2 * at + 1))
                if self.dtype.kind == "c"
                else memory.load(at)
            )

        return self.of(element, cheap=True)


class _TooDeep(Exception):
    """Carries the element that has to be worked out first."""


class Array:
    def __init__(self, type_: Type, element: Callable[[Index], Value], cheap: bool) -> None:
        self.type, self.cheap, self._element = type_, cheap, element
        self.graph, self.shape, self.dtype = type_
        self._lasts = not self.graph.depth  # one that an element makes is gone by the next try
        self.window: Window | None = None
        self._known: dict[Index, Value] = {}

    def __getitem__(self, index: Index) -> Value:
        if (found := self._known.get(index)) is not None:
            return found
        if self.graph.depth >= DEEPEST and self._lasts:
            raise _TooDeep(self, index)
        if self.graph.depth:
            return self._work_out(index)
        waiting = [(self, index)]
        while waiting:
            try:
                waiting[-1][0]._work_out(waiting[-1][1])
                waiting.pop()
            except _TooDeep as deep:
                waiting.append(deep.args)
        return self._known[index]

    def _work_out(self, index: Index) -> Value:
        """At an unknown place among a few, it computes them all once, and picks."""
        self.graph.depth += 1
        try:
            loose = [axis for axis, place in enumerate(index) if type(place) is not int]
            if loose and not self.cheap and math.prod(sizes := picked(self.shape, loose)) <= FEW:
                options = [self[replaced(index, loose, known)] for known in indices(sizes)]
                found = choose(flat(picked(index, loose), sizes), options)
            else:
                found = self._element(index)
        finally:
            self.graph.depth -= 1
        self._known[index] = found
        return found

    @functools.cached_property
    def kept(self) -> "Array":
        """The same array in memory, for a reader that would otherwise compute each element many times."""

        def element(index: Index) -> Value:
            loose = [axis for axis, place in enumerate(index) if type(place) is not int]
            if is_known := math.prod(picked(self.shape, loose)) <= FEW:
                loose = [axis for axis, size in enumerate(self.shape) if size > FEW]
            if (count := math.prod(sizes := picked(self.shape, loose))) <= FEW or (
                is_known and count > FEW**2
            ):
                return self[index]
            counter, at = self.graph.counter_within(count), flat(picked(index, loose), sizes)
            terms = self[replaced(index, loose, unflat(counter, sizes))]
            if is_known and parts(terms)[0].cost < COSTS["call"]:  # constants and short sums stay in sight
                return self[index]
            return each(
                lambda term: (
                    self.graph.over("fill", term, counter).load(at) if term.free & counter.free else term
                ),
                terms,
            )

        return self if self.cheap else self.type.of(element, cheap=True)

    def kept_along(self, axes: Iterable[int]) -> "Array":
        """For a reader that moves along these axes."""
        return self.kept if any(self.shape[axis] > FEW for axis in axes) else self

    def spread_to(self, shape: Shape, axes: Sequence[int]) -> "Array":
        """Broadcast, with its own axes at these places."""
        own = dict(zip(axes, self.shape, strict=True))
        repeats = any(size > FEW and own.get(axis, 1) == 1 for axis, size in enumerate(shape))
        source = self.kept_along(range(len(axes))) if repeats else self
        return self.type._replace(shape=shape).of(
            lambda index: source[tuple(index[axis] if size > 1 else 0 for axis, size in own.items())],
            source.cheap,
        )


def real_type(dtype: np.dtype) -> np.dtype:
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def short_axes(shape: Shape) -> tuple[list[int], list[int]]:
    """The axes that are written out, and the rest."""
    short: list[int] = []
    for axis in sorted(range(len(shape)), key=shape.__getitem__):
        if shape[axis] <= FEW and math.prod(picked(shape, [*short, axis])) <= FEW * FEW:
            short.append(axis)
    return sorted(short), [axis for axis in range(len(shape)) if axis not in short]


def total(out: Type, how: str, shape: Shape, outer: Index, term: Callable[[Index], Value]) -> Value:
    """The terms over a shape with some elements, combined by the operation `how`."""
    (short, long), graph = short_axes(shape), out.graph
    counter = graph.counter_within(math.prod(picked(shape, long)), outer) if long else None
    base = replaced((0,) * len(shape), long, unflat(counter, picked(shape, long)) if long else ())
    terms = [term(replaced(base, short, known)) for known in indices(picked(shape, short))]

    def combined(*parts: Node) -> Node:
        found = functools.reduce(functools.partial(graph.binary, how), parts)
        return (
            found
            if counter is None or found is graph.absent(found.dtype)
            else graph.over("fold", found, counter, how)
        )

    return each(combined, *terms)


def picked(items: Sequence[Any], axes: Iterable[int]) -> tuple[Any, ...]:
    return tuple(items[axis] for axis in axes)


def replaced(index: Sequence[Any], axes: Iterable[int], places: Iterable[Any]) -> tuple[Any, ...]:
    found = list(index)
    for axis, place in zip(axes, places, strict=True):
        found[axis] = place
    return tuple(found)


def inserted(index: Index, axes: Sequence[int], places: Iterable[Place]) -> Index:
    """A longer index, which has these places on these axes."""
    rest, given = iter(index), dict(zip(axes, places, strict=False))
    return tuple(given[axis] if axis in given else next(rest) for axis in range(len(index) + len(axes)))


def indices(shape: Sequence[int]) -> Iterable[Index]:
    return itertools.product(*map(range, shape))


def known(place: Place) -> Place:
    return place.value if isinstance(place, Node) and place.op == "const" else place


def flat(index: Index, shape: Shape) -> Place:
    at = 0
    for place, size in zip(index, shape, strict=True):
        is_rest = isinstance(place, Node) and place.op == "rem" and known(place.args[1]) == size
        if is_rest and isinstance(at, Node) and at.op == "div" and at.args == place.args:
            at = place.args[0]
        else:
            at = at * size + place
    return known(at)


def unflat(at: Place, shape: Shape) -> Index:
    index = []
    for axis in reversed(range(len(shape))):
        if math.prod(shape[:axis]) == 1 or shape[axis] == 1:
            at, place = (at, 0) if shape[axis] == 1 else (0, at)
        else:
            at, place = at // shape[axis], at % shape[axis]
        index.append(place)
    return tuple(index[::-1])


def clamped(place: Place, most: int) -> Place:
    """The nearest place from 0 to `most`, for any integer."""
    if not isinstance(place := known(place), Node) or not most:
        return min(max(place, 0), most) if most else 0
    return place.max(0).min(min(most, np.iinfo(place.dtype).max)).cast(INDEX)


def within(place: Place, most: int) -> Any:
    """Whether it is from 0 to `most`: a bool if that is known."""
    if not isinstance(place := known(place), Node):
        return 0 <= place <= most
    return (place >= 0) & (place <= min(most, np.iinfo(place.dtype).max))


def where(tests: Iterable[Any], if_all: Callable[[], Value], otherwise: Callable[[], Value]) -> Value:
    """Only what may be needed is worked out. Each test is a bool or a node."""
    tests = [known(test) for test in tests]
    if any(test is False for test in tests):
        return otherwise()
    if not (unknown := [test for test in tests if test is not True]):
        return if_all()
    return each(functools.reduce(Node.__and__, unknown).select, if_all(), otherwise())


def choose(at: Place, options: Sequence[Value]) -> Value:
    if not isinstance(at, Node):
        return options[at]
    return each(lambda *parts: at.graph.choose(at, parts), *options)
