"""One member's function as a graph that stores its results, and the kernels that run it for a batch."""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.compiler.arrays import Array, flat, indices, picked, replaced, short_axes
from jaxfr._src.compiler.graph import SUMS, Graph, Node
from jaxfr._src.compiler.loops import Cells
from jaxfr._src.compiler.reading import input_array, read
from jaxfr._src.compiler.schedule import WORTH_KEEPING, Flow, Scheduler, counter_of, frontier, needs
from jaxfr._src.jaxprs import Unreadable

MOST_BYTES = 2**18  # of a member's arrays in memory: half of what a thread of a GPU may have
WORTH_A_TABLE = 200  # operations in a row of a table, which then repay the launch that makes it
LARGEST_TABLE = 2**22  # numbers


class Kernel(NamedTuple):
    """Code for each row of its outputs. Its buffers are those of its `inputs`, and then of its `outputs`."""

    inputs: list[Node]
    outputs: list[Node]
    varying: set[Node]
    once: list[Any]  # steps
    each: list[Any]
    counter: Node | None = None  # of the rows, if they are those of a table


class Routine:
    """With `in_place`, its results replace as many of its first inputs."""

    def __init__(self, jaxpr: Any, in_place: bool = False) -> None:
        self.graph, self.in_place = Graph(), in_place
        arrays = [input_array(self.graph, k, aval) for k, aval in enumerate(jaxpr.in_avals)]
        self.inputs = [memory for memory, _ in arrays]
        numbers = {array: k for k, (_, array) in enumerate(arrays)}
        self.forwarded: dict[int, int] = {}  # the results that are inputs, which need no code
        self.outputs: list[Node] = []
        self._sources: list[Node] = []
        self._stores: list[Node] = []
        for k, result in enumerate(read(self.graph, jaxpr, [array for _, array in arrays])):
            if result in numbers and (numbers[result] == k or not in_place):
                self.forwarded[k] = numbers[result]
            else:
                self._store(k, result, arrays[k][1] if in_place else None)
        live = Flow(self._stores, ()).users
        if (size := sum(node.size * node.dtype.itemsize for node in live if node.op in _OWN)) > MOST_BYTES:
            raise Unreadable(f"its arrays take {size:,} bytes, and a member has {MOST_BYTES:,}")
        widths = collections.Counter(node.dtype.itemsize for node in live if node.dtype.kind == "f")
        self.width = max((8, 4), key=widths.__getitem__)  # in bytes, of most of its floats

    def _store(self, number: int, result: Array, before: Array | None) -> None:
        cells, (short, long) = Cells.of(result, before), short_axes(result.shape)
        count = 1 + (result.dtype.kind == "c")
        memory = self.graph.memory(
            "output", np.empty(0, result.dtype).real.dtype, count * math.prod(result.shape), (), number
        )
        self.outputs.append(memory)
        if before is not None:
            cells, sources = cells.staged()
            self._sources += sources
        places = (
            replaced(result.shape, [*long, *short], cells.places + k)
            for k in indices(picked(result.shape, short))
        )
        every = (flat(index, result.shape) * count + part for index in places for part in range(count))
        self._stores += [cells.store(memory, at, term) for term, at in zip(cells.terms, every, strict=False)]

    def kernels(self, batched: Sequence[bool]) -> list[Kernel]:
        """One for each table of what the members share, and last their own."""
        rows = [memory for memory, own in zip(self.inputs, batched, strict=True) if own]
        tables, instead = [], {}  # type: ignore[var-annotated]
        for counter, terms in _shared(self._stores, Flow(self._stores, [*rows, *self._roots])).items():
            tables.append(self._table(counter, terms, instead))
        flow = Flow(self._stores, [*rows, *self._roots], instead)
        scheduler = Scheduler(flow, instead)
        once, each = scheduler.once(self._stores), scheduler.for_each(self._sources, self._stores)
        written = [self.inputs[memory.value] for memory in self.outputs if self.in_place]
        inputs = list(dict.fromkeys([*written, *_inputs(flow)]))
        return [*tables, Kernel(inputs, self.outputs, flow.varying, once, each)]

    @property
    def _roots(self) -> list[Node]:
        """Every store is a member's own, whatever it stores."""
        return [store.args[0] if store.op == "stores" else store for store in self._stores]

    def _table(self, counter: Node, terms: list[Node], instead: dict[Node, Node]) -> Kernel:
        """The kernel with a row for each turn of a loop. The members load the terms `instead`."""
        graph, outputs, stores = self.graph, [], []
        for term in terms:
            inner = counter_of(term, term.free & SUMS) if term.free & SUMS else None
            size, at, name = (inner.value[0], inner, term) if inner else (1, 0, term)
            outputs.append(graph.memory("output", term.dtype, size, (), name))
            stores.append(Cells([term], inner, ()).store(outputs[-1], at, term))
            instead[term] = graph.memory("input", term.dtype, size * counter.value[0], (), name).load(
                counter * size + at
            )
        flow = Flow(stores, [counter])
        scheduler = Scheduler(flow, {}, [counter])
        once, each = scheduler.once(stores), scheduler.for_each(stores, bit=counter.free | graph.branches)
        return Kernel(_inputs(flow), outputs, flow.varying, once, each, counter)


_OWN = ("fill", "slot", "pack")


def _inputs(flow: Flow) -> list[Node]:
    return sorted((node for node in flow.users if node.op == "input"), key=lambda node: node.order)


def _shared(roots: list[Node], flow: Flow) -> dict[Node, list[Node]]:
    """By the counters of scans, the costly terms that change with those alone, or with one sum's as well."""

    def is_shared(node: Node) -> bool:
        free = flow.free(node)
        scan, sums = free & ~SUMS, free & SUMS
        counts = scan.bit_count() == 1 and scan & node.graph.counted and sums.bit_count() <= 1
        is_term = not node.size and node.op not in ("loop", "store", "stores")
        return bool(counts) and is_term and node not in flow.varying and node.cost >= WORTH_KEEPING

    def size(term: Node) -> int:
        return counter_of(term, term.free & SUMS).value[0] if term.free & SUMS else 1

    found = collections.defaultdict(list)
    for term in frontier(roots, needs, is_shared):
        found[term.graph.counters[flow.free(term) & ~SUMS]].append(term)
    return {
        counter: terms
        for counter, terms in found.items()
        if sum(term.cost * size(term) for term in terms) >= WORTH_A_TABLE
        and counter.value[0] * sum(map(size, terms)) <= LARGEST_TABLE
    }
