"""Putting a graph in order. Each node is computed in the outermost loop that has its variables.

Sums of one length that do not need each other share a loop: JᵀJ, Jᵀr and r·r take one pass. A costly term
is kept in memory if a later loop needs it too, or if an outer loop would repeat it.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxfr._src.compiler.graph import SUMS, Node, Slot, needs

WORTH_KEEPING = 6  # operations: a term of fewer is computed about as quickly as it is stored and loaded
KEPT_BYTES = 2**16  # for a member, in all. Beyond, a vector of them would overflow the cache
_LOOPS = ("fold", "fill", "loop", "stores")


class Alias(NamedTuple):
    """The node has the value of another, which loads it."""

    node: Node
    source: Node


class Counted(NamedTuple):
    """One loop for several folds and fills."""

    counter: Node
    results: list[Node]
    steps: list[Any]


class Repeated(NamedTuple):
    """A loop with a state. Its `head` gives its test."""

    loop: Node
    slots: list[Slot]
    head: list[Any]
    body: list[Any]


class Flow:
    """The nodes that some roots need, with their users, and those that can differ between members."""

    def __init__(
        self, roots: Iterable[Node], sources: Iterable[Node], instead: dict[Node, Node] | None = None
    ) -> None:
        self.users: dict[Node, list[Node]] = {root: [] for root in roots}
        todo, instead = list(self.users), instead or {}
        while todo:
            node = todo.pop()
            for arg in (instead[node],) if node in instead else needs(node):
                if arg not in self.users:
                    self.users[arg] = []
                    todo.append(arg)
                self.users[arg].append(node)
            if isinstance(node, Slot):  # the whole loop is a member's if any of it is
                self.users[node].append(node.loop)
        self.varying = set(todo := list(sources))
        while todo:
            fresh = [user for user in self.users.get(todo.pop(), ()) if user not in self.varying]
            self.varying.update(fresh)
            todo += fresh

    def free(self, node: Node) -> int:
        """What all the members share need not wait for a branch: it is done once."""
        return node.free if node in self.varying else node.free & ~node.graph.branches


def frontier(
    roots: Iterable[Node], parts: Callable[[Node], Iterable[Node]], wanted: Callable[[Node], bool]
) -> list[Node]:
    """The wanted nodes that can be reached from the roots through others."""
    found, seen = [], set(todo := list(roots))
    while todo:
        if wanted(node := todo.pop()):
            found.append(node)
        else:
            fresh = [part for part in dict.fromkeys(parts(node)) if part not in seen]
            seen.update(fresh)
            todo += fresh
    return sorted(found, key=lambda node: node.order)


def counter_of(node: Node, bit: int) -> Node:
    """The counter of a sum, with this bit, that the node needs."""
    while node.op != "counter":
        node = next(arg for arg in node.args if arg.free & bit)
    return node


class Scheduler:
    """`instead` has the nodes that are loaded and not computed, each with its load."""

    def __init__(self, flow: Flow, instead: dict[Node, Node], given: Iterable[Node] = ()) -> None:
        self.flow, self._instead, self._done = flow, dict(instead), set(given)
        self._open, self._inside, self._room = 0, False, KEPT_BYTES

    def once(self, roots: Sequence[Node]) -> list[Any]:
        """The steps before the loop over the members, for what all of them share."""
        steps = self._steps(roots)
        return steps + self._invariants(roots, 0)

    def for_each(self, *phases: Sequence[Node], bit: int = 0) -> list[Any]:
        """The steps of a member: all that one phase needs, before any of the next."""
        self._open, self._inside = bit, True
        return [step for roots in phases for step in self._steps(roots)]

    def _like(self, term: Node, node: Node) -> Node:
        if term in self.flow.varying:
            self.flow.varying.add(node)
        return node

    def _parts(self, node: Node) -> Sequence[Node]:
        if node in self._instead:
            return (self._instead[node],)
        if node.op != "loop":
            return node.args
        slots = self._slots(node)
        firsts = [slot.first.args[0].args[1] if slot.size else slot.first for slot in slots]
        return [*firsts, *_turn(node, slots)]

    def _slots(self, loop: Node) -> list[Slot]:
        return [slot for slot in loop.value[1] if slot in self.flow.users]

    def _pending(self, roots: Iterable[Node]) -> list[Node]:
        """What has yet to be computed for the roots, each after its parts."""
        order: list[Any] = []
        seen, stack = set(), [(None, iter(roots))]
        while stack:
            for part in stack[-1][1]:
                if part not in seen and part not in self._done:
                    seen.add(part)
                    stack.append((part, iter(self._parts(part))))  # type: ignore[arg-type]
                    break
            else:
                order.append(stack.pop()[0])
        return order[:-1]

    def _waits_for(self, node: Node) -> int:
        """The bits of the loops that it needs and that are not open; or −1 for the loop over the members."""
        return self.flow.free(node) & ~self._open if self._inside or node not in self.flow.varying else -1

    def _straight(self, roots: Iterable[Node]) -> list[Any]:
        ready = [node for node in self._pending(roots) if not self._waits_for(node)]
        self._done.update(ready)
        return [Alias(node, self._instead[node]) if node in self._instead else node for node in ready]

    def _steps(self, roots: Sequence[Node]) -> list[Any]:
        """All that the roots need and that can be computed here."""
        pending, levels, groups = self._pending(roots), {}, collections.defaultdict(list)  # type: ignore[var-annotated]
        for node in pending:
            levels[node] = max([levels.get(part, 0) for part in self._parts(node)], default=0)
            if node.op in _LOOPS and node not in self._instead and not self._waits_for(node):
                levels[node] += 1
                groups[levels[node], (node if node.op == "loop" else node.args[1]).order].append(node)
        steps, later = [], set(pending)
        for _, group in sorted(groups.items()):
            parts = [part for node in group for part in self._parts(node)]
            steps += self._straight(parts)
            steps += self._repeated(group[0]) if group[0].op == "loop" else self._counted(group, parts, later)
            self._done.update(group)
        return steps + self._straight(roots)

    def _nested(self, bits: int, given: Iterable[Node], work: Callable[[], Any]) -> Any:
        outer = self._open, self._done, self._instead
        self._open, self._done, self._instead = (
            self._open | bits,
            self._done.union(given),
            dict(self._instead),
        )
        found = work()
        self._open, self._done, self._instead = outer
        return found

    def _is_costly(self, node: Node) -> bool:
        if node.op == "load":  # each member's own row is gathered
            return node.args[0].op == "input" and node.args[0] in self.flow.varying
        return (
            node.cost >= WORTH_KEEPING
            and node.op not in ("loop", "store", "tie")
            and not node.size
            and node not in self._instead
        )

    def _fills(self, terms: Iterable[Node], counter: Node) -> list[Node]:
        fills = []
        for term in terms:
            if (size := counter.value[0] * term.dtype.itemsize) <= self._room:
                self._room -= size
                fills.append(self._like(term, term.graph.over("fill", term, counter)))
        return fills

    def _loop_for(self, group: list[Node], fills: list[Node]) -> list[Counted]:
        """From here on, the terms of the fills are loaded."""
        counter = (group + fills)[0].args[1]
        results = [node for node in dict.fromkeys(group + fills) if node not in self._done]  # one may be kept
        steps = self._nested(counter.free, [counter], lambda: self._steps([node.args[0] for node in results]))
        self._done.update(fills)
        self._instead |= {fill.args[0]: self._like(fill, fill.load(counter)) for fill in fills}
        return [Counted(counter, results, steps)] if results else []

    def _invariants(self, roots: Sequence[Node], own: int) -> list[Any]:
        """Loops that keep the terms of inner sums which need no loop but their own."""

        def wanted(node: Node) -> bool:
            bit = self._waits_for(node)
            return 0 < bit <= SUMS and bit.bit_count() == 1 and bit != own and self._is_costly(node)

        terms = collections.defaultdict(list)
        for term in frontier(roots, lambda node: () if node in self._done else self._parts(node), wanted):
            terms[counter_of(term, self._waits_for(term))].append(term)
        every = [self._fills(found, counter) for counter, found in terms.items()]
        return [step for fills in every if fills for step in self._loop_for([], fills)]

    def _counted(self, group: list[Node], parts: list[Node], later: set[Node]) -> list[Any]:
        counter = group[0].args[1]
        steps, inside = self._invariants(parts, counter.free), self._pending(group)
        later.difference_update(inside)
        shared = [
            node
            for node in inside
            if self._waits_for(node) == counter.free
            and self._is_costly(node)
            and not later.isdisjoint(self.flow.users.get(node, ()))
        ]
        return steps + self._loop_for(group, self._fills(shared, counter))

    def _repeated(self, loop: Node) -> list[Any]:
        slots, (test,), bits = self._slots(loop), loop.args, loop.value[0]
        memories = [slot for slot in slots if slot.size]
        steps = [*memories, *self._steps([slot.first for slot in memories])]
        steps += [] if bits & loop.graph.branches else self._invariants(_turn(loop, slots), 0)

        def inside() -> Repeated:
            head, body = self._steps([test]), self._steps(_turn(loop, slots))
            return Repeated(loop, slots, head, body + self._steps([slot.after for slot in memories]))

        return [*steps, self._nested(bits, [*slots, test] if test.op == "counter" else slots, inside)]


def _turn(loop: Node, slots: list[Slot]) -> list[Node]:
    """What one turn of a loop computes."""
    return [*loop.args, *(source for slot in slots for source in slot.sources)]
