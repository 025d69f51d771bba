"""A function as a graph of scalar operations. A node is a number, and comes after its inputs."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxfr._src.proof import functions, jumps
from jaxfr._src.proof.curves import Curve
from jaxfr._src.proof.intervals import LARGEST
from jaxfr._src.proof.limits import Clock, check_size
from jaxfr._src.proof.rules import ADD, MAXIMUM, MULTIPLY, SCALE, Rule

FACTOR_DEPTH = 4  # how far into a product to look for a factor that is repeated, as in 3·x·y·x


class Node(NamedTuple):
    rule: Rule | None  # None for a coordinate of x, or a constant
    inputs: tuple[int, ...]
    whole: bool  # its finite values are whole numbers
    finite: bool  # it is never NaN or infinite
    fixed: bool  # it does not depend on x


class Graph:
    """The first nodes are the coordinates of x. Equal operations on equal inputs share a node."""

    def __init__(self, integer: Sequence[bool], clock: Clock = Clock()) -> None:
        self.size, self.integer, self.clock = len(integer), integer, clock
        self.nodes = [Node(None, (), bool(whole), True, False) for whole in integer]
        self.ranges: dict[int, tuple[float, float]] = {}  # of the constants
        self.exact: dict[int, float] = {}  # those that are known exactly
        self.powers: dict[int, tuple[int, int]] = {}  # the base and exponent of each whole power
        self._known: dict[object, int] = {}
        self.zero, self.one, self.minus_one = map(self.constant, (0.0, 1.0, -1.0))
        self.nan = self._append(Node(functions.power(0.5), (self.minus_one,), False, False, True))

    def _append(self, node: Node) -> int:
        check_size(len(self.nodes))
        self.nodes.append(node)
        return len(self.nodes) - 1

    def between(self, lo: float, hi: float, whole: bool = False) -> int:
        """A new constant, of which only a range is known."""
        node = self._append(Node(None, (), whole, math.isfinite(lo) and math.isfinite(hi), True))
        self.ranges[node] = min(lo, LARGEST), max(hi, -LARGEST)
        return node

    def constant(self, value: float) -> int:
        if math.isnan(value):
            return self.nan
        if value not in self._known:
            number = float(value)
            if number == value:
                node = self.between(number, number, number.is_integer())
                self.exact[node] = number
            else:  # an integer beyond 2**53
                node = self.between(math.nextafter(number, -math.inf), math.nextafter(number, math.inf), True)
            self._known[value] = node
        return self._known[value]

    def apply(self, rule: Rule, *inputs: int, whole: bool = False) -> int:
        if self.nan in inputs and (isinstance(rule, Curve) or rule in (ADD, SCALE, MULTIPLY, functions.ABS)):
            return self.nan  # so that gaps in the data can be told from numbers
        key = (rule, inputs, whole)
        node = self._known.get(key)
        if node is None:
            given = [self.nodes[i] for i in inputs]
            closed = rule in (ADD, SCALE, MULTIPLY, MAXIMUM, functions.ABS, jumps.SELECT)
            whole = whole or (closed and all(each.whole for each in given))
            finite = rule.total and all(each.finite for each in given)
            fixed = all(each.fixed for each in given)
            node = self._known[key] = self._append(Node(rule, inputs, whole, finite, fixed))
        return node

    def below(self, outputs: Iterable[int]) -> list[int]:
        """The nodes on which these depend, and themselves, in order."""
        found, waiting = set(), list(outputs)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += self.nodes[node].inputs
        return sorted(found)

    def add(self, a: int, b: int) -> int:
        return b if a == self.zero else a if b == self.zero else self.apply(ADD, min(a, b), max(a, b))

    def negative(self, a: int) -> int:
        return self.constant(-self.exact[a]) if a in self.exact else self.multiply(a, self.minus_one)

    def subtract(self, a: int, b: int) -> int:
        return self.add(a, self.negative(b))

    def divide(self, a: int, b: int) -> int:
        inverse = self.apply(functions.RECIPROCAL, b)
        if self.exact.get(b, 0) != 0:
            self.nodes[inverse] = self.nodes[inverse]._replace(finite=True)
        return self.multiply(a, inverse)

    def maximum(self, a: int, b: int) -> int:
        return a if a == b else self.apply(MAXIMUM, min(a, b), max(a, b))

    def minimum(self, a: int, b: int) -> int:
        return self.negative(self.maximum(self.negative(a), self.negative(b)))

    def whole_power(self, a: int, p: int) -> int:
        if p < 0:
            return self.apply(functions.RECIPROCAL, self.whole_power(a, -p))
        if p < 2:
            return a if p else self.one
        node = self.apply(functions.power(float(p)), a, whole=self.nodes[a].whole)
        self.powers[node] = a, p
        return node

    def multiply(self, a: int, b: int) -> int:
        """A factor that is in both becomes a power, or x·log x, whose bounds are far closer."""
        if self.nodes[a].fixed or self.nodes[b].fixed:
            return self._product(a, b)
        factors = self._factors(a), self._factors(b)
        merged = factors[0] + factors[1]
        repeated = any(not self.nodes[each].fixed for each in factors[0].keys() & factors[1].keys())
        for each in list(merged):
            rule, inputs = self.nodes[each][:2]
            if rule is functions.LOG and merged[each] == merged[inputs[0]] == 1:
                del merged[each], merged[inputs[0]]
                merged[self.apply(functions.X_LOG_X, *inputs)] += 1
                repeated = True
        if not repeated:
            return self._product(a, b)
        return fold(self._product, [self.whole_power(*pair) for pair in sorted(merged.items())], self.one)

    def _factors(self, a: int, depth: int = FACTOR_DEPTH) -> collections.Counter[int]:
        rule, inputs = self.nodes[a][:2]
        if depth and (rule is SCALE or rule is MULTIPLY):
            return self._factors(inputs[0], depth - 1) + self._factors(inputs[1], depth - 1)
        return collections.Counter(dict([self.powers.get(a, (a, 1))]))

    def _product(self, a: int, b: int) -> int:
        for other, factor in ((a, b), (b, a)):
            if factor == self.one or (other == self.zero and self.nodes[factor].finite):
                return other
        for other, factor in ((a, b), (b, a)):
            if 0 < abs(self.exact.get(factor, 0)) < math.inf:
                undone = factor == self.minus_one and self.nodes[other][:1] == (SCALE,)
                if undone and self.nodes[other].inputs[1] == factor:
                    return self.nodes[other].inputs[0]
                return self.apply(SCALE, other, factor)
        return self.apply(MULTIPLY, min(a, b), max(a, b))

    def test(self, rule: Rule, *inputs: int) -> int:
        return self.apply(rule, *inputs, whole=True)

    def is_nan(self, a: int) -> int:
        if a == self.nan or self.nodes[a].finite:
            return self.constant(a == self.nan)
        return self.test(jumps.IS_NAN, a)

    def equal(self, a: int, b: int) -> int:
        return self.opposite(self.is_nan(a)) if a == b else self.test(jumps.EQUAL, a, b)

    def opposite(self, truth: int) -> int:
        if truth in self.exact:
            return self.constant(1 - self.exact[truth])
        return self.apply(jumps.SELECT, truth, self.zero, self.one)

    def select(self, condition: int, yes: int, no: int) -> int:
        if condition in self.exact or yes == no:
            return no if condition == self.zero else yes
        if yes == self.nan:
            return self.select(self.opposite(condition), no, yes)
        if no == self.nan:  # √(condition − 1) is 0 or NaN, so no number stands in for the NaN
            return self.add(yes, self.apply(functions.power(0.5), self.add(condition, self.minus_one)))
        return self.apply(jumps.SELECT, condition, yes, no)


def fold(join: Callable[[int, int], int], nodes: Iterable[int], empty: int) -> int:
    """Join in pairs, so that the graph stays shallow."""
    nodes = list(nodes)
    while len(nodes) > 1:
        nodes = [*map(join, nodes[::2], nodes[1::2]), *nodes[len(nodes) // 2 * 2 :]]
    return nodes[0] if nodes else empty
