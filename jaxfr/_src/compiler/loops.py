"""Loops and branches over arrays. Their state is held in cells: a node, or memory along the long axes."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxfr._src.compiler.arrays import (
    Array,
    Index,
    Place,
    Type,
    Value,
    Window,
    choose,
    clamped,
    flat,
    indices,
    known,
    picked,
    replaced,
    short_axes,
    unflat,
    where,
    within,
)
from jaxfr._src.compiler.graph import BOOL, COSTLIEST, Graph, Node, Slot, is_counting
from jaxfr._src.compiler.moves import stack
from jaxfr._src.compiler.pairs import Pair, each, parts

State = list[Array]


class Cells(NamedTuple):
    """An array, worked out: a term for each place on its short axes, and each part of a complex number."""

    terms: list[Node]
    counter: Node | None  # which runs along the long axes
    places: Index  # on those

    @staticmethod
    def of(a: Array, base: Array | None = None) -> "Cells":
        """If it differs from `base` only in a window, then only that."""
        short, long = short_axes(a.shape)
        _, starts, sizes = (
            a.window if a.window and a.window.base is base else (a, (0,) * len(a.shape), a.shape)
        )
        if not math.prod(a.shape):
            return Cells([], None, ())
        extent = picked(sizes, long)
        counter = a.graph.counter_within(math.prod(extent)) if math.prod(extent) > 1 else None
        offsets = unflat(counter, extent) if counter else (0,) * len(long)
        places = tuple(known(start + k) for start, k in zip(picked(starts, long), offsets, strict=True))
        every = (replaced(starts, [*long, *short], places + k) for k in indices(picked(a.shape, short)))
        return Cells([part for index in every for part in parts(a[index])], counter, places)

    def staged(self) -> tuple["Cells", list[Node]]:
        """The same, taken from memory of its own; and all that must be known before anything is stored."""
        if self.counter is None:
            return self, [*self.terms, *(at for at in self.places if isinstance(at, Node))]
        fills = [term.graph.over("fill", term, self.counter) for term in self.terms]
        places = [at.graph.over("fill", at, self.counter) for at in self.places if _is_moved(at)]
        rest = iter(places)
        moved = tuple(next(rest).load(self.counter) if _is_moved(at) else at for at in self.places)
        return Cells([fill.load(self.counter) for fill in fills], self.counter, moved), fills + places

    def store(self, memory: Node, at: Place, value: Node) -> Node:
        found = memory.graph.node("store", value.dtype, (memory.graph.index(at), value), memory)
        return found if self.counter is None else memory.graph.over("stores", found, self.counter)


def _is_moved(place: Place) -> bool:
    return isinstance(place, Node) and not is_counting(place)


def _in_cells(out: Type, nodes: Sequence[Node]) -> Array:
    """The array whose cells are these: nodes, or memory if it has long axes."""
    short, long = short_axes(out.shape)
    values: Any = nodes if out.dtype.kind != "c" else list(map(Pair, nodes[::2], nodes[1::2]))

    def element(index: Index) -> Value:
        which, at = (flat(picked(index, axes), picked(out.shape, axes)) for axes in (short, long))
        options = values[which : which + 1] if type(which) is int else values
        options = [each(lambda memory: memory.load(at), value) if long else value for value in options]
        return choose(0 if type(which) is int else which, options)

    return out.of(element, cheap=True)


def updated(
    base: Array, starts: Index, sizes: Sequence[int], update: Callable[[Index, Index], Value]
) -> Array:
    """The array with a window, inside it, replaced by `update(place in the window, place in the array)`."""
    moved = [axis for axis, size in enumerate(sizes) if size != base.shape[axis]]

    def element(index: Index) -> Value:
        places = [index[axis] - starts[axis] for axis in moved]
        lasts = [sizes[axis] - 1 for axis in moved]
        return where(
            map(within, places, lasts),
            lambda: update(replaced(index, moved, map(clamped, places, lasts)), index),
            lambda: base[index],
        )

    found = base.type.of(element)
    found.window = Window(base, tuple(starts), tuple(sizes))
    return found if math.prod(sizes) else base


def _slots(first: Array, bit: int) -> list[Slot]:
    cells, long = Cells.of(first), picked(first.shape, short_axes(first.shape)[1])
    slots = [Slot(first.graph, "slot", term.dtype) for term in cells.terms]
    for slot, term in zip(slots, cells.terms, strict=True):
        slot.size, slot.free, slot.after, slot.sources = math.prod(long) if long else 0, bit, slot, ()
        slot.first = cells.store(slot, cells.counter, term) if long else term
    return slots


def _advance(slots: list[Slot], before: Array, after: Array, test: Node) -> None:
    """Where the test has failed, a lane keeps its state while the others go on."""
    (cells, sources), long = Cells.of(after, before).staged(), picked(after.shape, short_axes(after.shape)[1])
    at = flat(cells.places, long) if slots else 0
    for number, (slot, term) in enumerate(zip(slots, cells.terms, strict=True)):
        new = term if test.op == "counter" else test.select(term, slot.load(at) if long else slot)
        slot.after = cells.store(slot, at, new) if long else new
        slot.sources = (sources[number], *sources[len(slots) :]) if long else (new,)


def _loop(
    firsts: State, body: Callable[[State], State], test: Callable[[State], Node], bit: int, others: int = 0
) -> State:
    """`test` gives whether to go on, or the loop's counter. `others` are its bits beside its slots'."""
    graph, slots = firsts[0].graph, [_slots(first, bit) for first in firsts]
    befores = [_in_cells(first.type, cells) for first, cells in zip(firsts, slots, strict=True)]
    every = [slot for cells in slots for slot in cells]
    loop = Node(graph, "loop", BOOL, (test(befores),), (bit | others, every))
    for cells, before, after in zip(slots, befores, body(befores), strict=True):
        if after is not before:
            _advance(cells, before, after, loop.args[0])
    for slot in every:
        slot.loop, loop.free = loop, loop.free | slot.first.free | slot.after.free
    loop.free, loop.cost = loop.free & ~(bit | others), COSTLIEST
    if loop.args[0].op != "counter":  # where it was not asked for, it might never end
        loop.free |= graph.pinned
    return [
        _in_cells(first.type, [graph.memory("out", slot.dtype, slot.size, (loop,), slot) for slot in cells])
        for first, cells in zip(firsts, slots, strict=True)
    ]


@contextlib.contextmanager
def _pinning(graph: Graph, bit: int) -> Iterator[None]:
    outer, graph.pinned = graph.pinned, bit
    yield
    graph.pinned = outer


def repeat_while(firsts: State, body: Callable[[State], State], test: Callable[[State], Node]) -> State:
    graph = firsts[0].graph
    bit = graph.new_bit()

    def pinned(function: Callable[[State], Any]) -> Callable[[State], Any]:
        def inside(state: State) -> Any:
            with _pinning(graph, bit):
                return function(state)

        return inside

    return _loop(firsts, pinned(body), pinned(test), bit)


def branch(taken: Node, operands: State, function: Callable[[State], State], otherwise: State) -> State:
    """A loop that runs once or never. Its operands are tied to it, so that its work stays inside."""
    graph = taken.graph
    bit, tie, flag = graph.new_bit(), graph.new_bit(), Type(graph, (), BOOL)
    graph.branches |= tie

    def tied(node: Node) -> Node:
        if node.op == "const":
            return node
        found = graph.node("tie", node.dtype, (node,), tie)
        found.free |= tie
        return found

    def body(_: State) -> State:
        inside = [a.type.of(lambda index, a=a: each(tied, a[index]), a.cheap) for a in operands]  # type: ignore[misc]
        with _pinning(graph, bit):
            return [flag.full(False), *function(inside)]

    return _loop([flag.of(lambda _: taken), *otherwise], body, lambda state: state[0][()], bit, tie)[1:]


def scan(
    count: int,
    carry: State,
    stacks: list[Type],
    body: Callable[[Place, State], tuple[State, State]],
    unrolled: bool,
    reverse: bool = False,
    axis: int = 0,
) -> State:
    """The carry after `count` turns of `body(place, carry)`, and its rows, stacked along `axis`."""
    if not count:
        return [*carry, *(out.full(0) for out in stacks)]
    if unrolled:
        rows: list[Any] = [None] * count
        for k in range(count)[:: -1 if reverse else 1]:
            carry, rows[k] = body(k, carry)
        return [*carry, *(stack(out, *(r[k] for r in rows), axis=axis) for k, out in enumerate(stacks))]
    firsts = [*carry, *(out.full(0) for out in stacks)]
    graph = firsts[0].graph
    counter = graph.counter(count, graph.new_bit())
    at = count - 1 - counter if reverse else counter

    def with_row(before: Array, new: Array) -> Array:
        starts, sizes = replaced((0,) * len(before.shape), [axis], [at]), replaced(before.shape, [axis], [1])
        return updated(before, starts, sizes, lambda index, _: new[index[:axis] + index[axis + 1 :]])

    def turn(state: State) -> State:
        after, rows = body(at, state[: len(carry)])
        return [*after, *map(with_row, state[len(carry) :], rows)]

    return _loop(firsts, turn, lambda _: counter, graph.new_bit(), counter.free)
