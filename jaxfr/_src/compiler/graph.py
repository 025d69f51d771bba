"""A graph of scalars and of the loops over them, in which equal nodes are one node.

It folds constants and drops what changes nothing, and otherwise keeps IEEE arithmetic: 0·∞ is NaN.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfr._src.jaxprs import Unreadable

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
MOST_NODES = 60_000  # LLVM takes about as long over these as XLA does over a whole search
DEEPEST_SUMS = 8  # sums within sums: each takes an axis away, and arrays seldom have more
SUMS = (1 << DEEPEST_SUMS) - 1  # the bits of their counters
COSTS = {"call": 20, "div": 4, "sqrt": 4, "tie": 0}  # in additions, roughly. Any other operation is one
COSTLIEST = 10**6  # a cost is only ever compared with far smaller ones
LONGEST_INDEX = 64  # the cost of the arithmetic that a few reshapes and slices leave in an index

_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "min": lambda a, b: np.minimum(a, b) if a != b else a if np.signbit(a) else b,
    "max": lambda a, b: np.maximum(a, b) if a != b else b if np.signbit(a) else a,
}
_COMMUTING = frozenset(("add", "mul", "and", "or", "xor", "eq", "ne", "min", "max"))
_INDEXING = frozenset(("add", "sub", "mul", "div", "rem", "min", "max"))
_COMPARING = frozenset(("lt", "le", "eq", "ne"))


def _operator(op: str, flipped: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        other = self.like(other)
        return self.graph.binary(op, other, self) if flipped else self.graph.binary(op, self, other)

    return method


class Node:
    """A scalar; or memory for `size` of them; or a loop, whose results are nodes of their own.

    `free` has a bit for each loop whose variables it needs. `cost` is the work that it takes anew at each
    turn of the loops that count.
    """

    __slots__ = ("args", "cost", "dtype", "free", "graph", "op", "order", "size", "value")
    free: int
    cost: int

    def __init__(
        self, graph: "Graph", op: str, dtype: np.dtype, args: tuple["Node", ...] = (), value: Any = None
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.value = graph, op, dtype, args, value
        self.order, self.size, free, cost = graph.count(), 0, 0, COSTS.get(op, 1)
        for arg in args:
            free |= arg.free
            if arg.free & graph.counted:
                cost += arg.cost
        self.free, self.cost = free, min(cost, COSTLIEST)

    __add__, __radd__ = _operator("add"), _operator("add")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul")
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __floordiv__, __mod__ = _operator("div"), _operator("rem")  # of indices, which are never negative
    __and__, __rand__ = _operator("and"), _operator("and")
    __or__, __ror__, __xor__ = _operator("or"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    eq, ne, min, max = _operator("eq"), _operator("ne"), _operator("min"), _operator("max")
    copysign = _operator("copysign")

    def __neg__(self) -> "Node":
        if self is self.graph.absent(self.dtype):
            return self
        return self.unary("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return self.unary("abs") if self.dtype.kind == "f" else self.max(-self)

    def __invert__(self) -> "Node":
        return self ^ -1

    def like(self, number: Any) -> "Node":
        return number if isinstance(number, Node) else self.graph.const(number, self.dtype)

    def unary(self, op: str) -> "Node":
        return self.graph.folded(op, self.dtype, self)

    def fma(self, factor: Any, term: Any) -> "Node":
        """self·factor + term, rounded once."""
        return self.graph.node("fma", self.dtype, (self, self.like(factor), self.like(term)))

    def cast(self, dtype: np.dtype) -> "Node":
        """A float that the integer type cannot hold gives a result that must not be used."""
        graph = self.graph
        if dtype == self.dtype or dtype == BOOL:
            return self if dtype == self.dtype else self.ne(0)
        if self is graph.absent(self.dtype):
            return graph.absent(dtype)
        if self.op != "const":
            return graph.node("cast", dtype, (self,))
        with np.errstate(all="ignore"):
            return graph.const(self.dtype.type(self.value).astype(dtype).item(), dtype)

    def viewed(self, dtype: np.dtype) -> "Node":
        return self if dtype.kind == self.dtype.kind else self.graph.node("bitcast", dtype, (self,))

    def call(self, name: str, *others: "Node") -> "Node":
        """A function of `elementary`."""
        return self.graph.node("call", self.dtype, (self, *others), name)

    def select(self, if_true: Any, if_false: Any) -> "Node":
        example = if_true if isinstance(if_true, Node) else if_false
        a, b = example.like(if_true), example.like(if_false)
        if self.op == "const" or a is b:
            return a if self.value else b
        if a.op == b.op == "const" and a.value == b.value == 0 and self.graph.absent(a.dtype) in (a, b):
            return self.graph.absent(a.dtype)
        return self.graph.node("select", a.dtype, (self, a, b))

    def load(self, at: Any) -> "Node":
        """An element of this memory."""
        return self.graph.node("load", self.dtype, (self, self.graph.index(at)))


class Slot(Node):
    """A variable of a loop, which is `first` and then `after`. If it is memory, those are stores into it.

    They come last in a turn, once their `sources` are known, so that all that a turn reads is as it was.
    """

    __slots__ = ("after", "first", "loop", "sources")
    first: Node
    after: Node
    sources: tuple[Node, ...]
    loop: Node


def needs(node: Node) -> Sequence[Node]:
    """Those that decide its value. A loop needs its test, and only those of its slots that something does."""
    if isinstance(node, Slot):
        return node.first, node.after, *node.loop.args
    return (node.value, *node.args) if node.op == "out" else node.args


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._count, self._bits = 0, DEEPEST_SUMS
        self.counted = SUMS  # the bits of all the loops that count
        self.counters: dict[int, Node] = {}  # by their bits, which only those of sums share
        self.branches = 0  # and those by which the inputs of a branch are tied to it
        self.pinned = 0  # the bit of the innermost open loop or branch that may not run at all
        self.depth = 0  # of the elements that are being worked out
        self.absent = functools.cache(self._absent)

    def count(self) -> int:
        self._count += 1
        return self._count

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...], value: Any = None) -> Node:
        key = op, dtype, args, value
        if (found := self._nodes.get(key)) is None:
            if len(self._nodes) > MOST_NODES:
                raise Unreadable(f"it takes more than {MOST_NODES:,} operations on scalars")
            found = self._nodes[key] = Node(self, op, dtype, args, value)
        return found

    def const(self, number: Any, dtype: np.dtype) -> Node:
        key = (number or (math.copysign(1, number) < 0 and "-0"), dtype)  # fmt: skip
        if (found := self._nodes.get(key)) is None:
            with np.errstate(over="ignore"):
                value = np.array(number % 2**64 if dtype.kind in "iu" else number).astype(dtype).item()
            found = self._nodes[key] = self.node("const", dtype, (), repr(value))
            found.value = value
        return found

    def _absent(self, dtype: np.dtype) -> Node:
        """The tangent of what does not depend on a coordinate: a zero whose product with anything is zero."""
        return Node(self, "const", dtype, (), 0.0)

    def index(self, at: Any) -> Node:
        return at if isinstance(at, Node) else self.const(at, INDEX)

    def folded(self, op: str, dtype: np.dtype, *args: Node) -> Node:
        if args[0].op != "const" or args[-1].op != "const" or op not in _NUMPY:
            return self.node(op, dtype, args)
        with np.errstate(all="ignore"):
            return self.const(_NUMPY[op](*(a.dtype.type(a.value) for a in args)).item(), dtype)

    def binary(self, op: str, a: Node, b: Node) -> Node:
        if op in _COMMUTING and (a.op == "const", a.order) > (b.op == "const", b.order):
            a, b = b, a
        if op in _COMPARING:
            return self.folded(op, BOOL, a, b)
        if a.op == "const" or b.op == "const":
            absent, is_float = self.absent(a.dtype), a.dtype.kind == "f"
            if (a is absent and op in ("mul", "div")) or (b is absent and op == "mul"):
                return absent
            if a is absent and op in ("add", "sub"):
                return a if b.op == "const" and b.value == 0 else b if op == "add" else -b
            if a.op != "const":
                every = True if a.dtype == BOOL else -1
                if b.value == {"add": 0, "sub": 0, "or": 0, "xor": 0, "mul": 1, "div": 1, "and": every}.get(
                    op
                ):
                    return a
                if not is_float and b.value == {"mul": 0, "and": 0, "or": every}.get(op):
                    return b
        elif a is b and op == "sub" and a.dtype.kind != "f":
            return a.like(0)
        return self.folded(op, a.dtype, a, b)

    def memory(self, op: str, dtype: np.dtype, size: int, args: tuple[Node, ...], value: Any = None) -> Node:
        found = self.node(op, dtype, args, value)
        found.size = size
        return found

    def choose(self, at: Node, options: Sequence[Node]) -> Node:
        """The option at a place that is not known yet. One that the data decide would be a slow load."""
        if len(set(options)) == 1:
            return options[0]
        if is_counting(at):
            return self.memory("pack", options[0].dtype, len(options), tuple(options)).load(at)
        return functools.reduce(
            lambda b, k: at.eq(k).select(options[k], b), range(1, len(options)), options[0]
        )

    def new_bit(self) -> int:
        self._bits += 1
        return 1 << self._bits - 1

    def counter(self, count: int, bit: int) -> Node:
        found = self.node("counter", INDEX, (), (count, bit))
        found.free, found.cost = bit, 0
        self.counted |= bit
        self.counters[bit] = found
        return found

    def counter_within(self, count: int, outer: Sequence[Any] = ()) -> Node:
        """For a sum inside the loops of these indices. Sums of one depth and length can share a loop."""
        free = functools.reduce(operator.or_, (at.free for at in outer if isinstance(at, Node)), 0)
        if (depth := (free & SUMS).bit_length()) == DEEPEST_SUMS:
            raise Unreadable(f"it has more than {DEEPEST_SUMS} sums within each other")
        return self.counter(count, 1 << depth)

    def over(self, op: str, term: Node, counter: Node, how: Any = None) -> Node:
        """As the counter runs: a "fold" of the term by `how`, memory that it "fill"s, or its "stores"."""
        found = self.node(op, term.dtype, (term, counter), how)
        found.free, found.cost = term.free & ~counter.free, min((term.cost + 1) * counter.value[0], COSTLIEST)
        found.size = counter.value[0] if op == "fill" else 0
        return found


def is_counting(index: Node) -> bool:
    """Whether it is a little arithmetic on counters, and so the same for every member."""
    if index.op in ("counter", "const"):
        return True
    is_short = index.op in _INDEXING and index.free and index.cost <= LONGEST_INDEX
    return bool(is_short) and all(map(is_counting, index.args))
