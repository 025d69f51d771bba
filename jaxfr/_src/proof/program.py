"""Interval sweeps over a graph. Arrays have a row for each node and a column for each box."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.proof import functions
from jaxfr._src.proof.curves import Reciprocal
from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.intervals import Interval
from jaxfr._src.proof.rules import Rule

ONE_SIDED = Reciprocal(one_sided=True)


class Operand:
    """The rows that a step reads, in which one row may come up several times."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, order = rows, np.argsort(rows, kind="stable")
        distinct, starts, counts = np.unique(rows[order], return_index=True, return_counts=True)
        self._groups = [
            (distinct[counts == count], order[starts[counts == count, None] + np.arange(count)])
            for count in np.unique(counts)
            if len(distinct) < len(rows)
        ]

    def update(self, table: np.ndarray, join: np.ufunc, values: Any) -> None:
        """`join.at(table, rows, values)`, many times as quickly."""
        if not self._groups:
            table[self.rows] = join(table[self.rows], values)
        for rows, places in self._groups:
            spread = np.broadcast_to(values, (len(self.rows), *table.shape[1:]))
            table[rows] = join(table[rows], join.reduce(spread[places], axis=1))


class Step(NamedTuple):
    """Nodes that have one rule and do not depend on each other."""

    rule: Rule
    rows: slice
    operands: list[Operand]
    whole: bool


def take(table: Interval, rows: Any) -> Interval:
    return Interval(table.lo[rows], table.hi[rows], table.nan[rows])


class Program:
    """The part of a graph that some outputs need. Its first rows are the `coordinates` that they use."""

    def __init__(self, graph: Graph, outputs: Sequence[int]) -> None:
        nodes, used = graph.nodes, graph.below(outputs)
        rules, levels = _rules(graph, used), dict.fromkeys(used, 0)
        for node in used:
            levels[node] = 1 + max((levels[i] for i in nodes[node].inputs), default=-1)
        kinds: dict[Any, int] = {}
        keys = {n: (levels[n], kinds.setdefault((rules[n], nodes[n].whole), len(kinds))) for n in rules}
        leaves, inner = [node for node in used if node not in rules], sorted(rules, key=keys.__getitem__)
        row = {node: i for i, node in enumerate(leaves + inner)}

        self.size, self._clock = len(row), graph.clock
        self.coordinates = np.array([node for node in leaves if node < graph.size], int)
        self.integer = np.array([nodes[node].whole for node in self.coordinates], bool)
        self.outputs = Operand(np.array([row[node] for node in outputs]))
        self.constants = slice(len(self.coordinates), len(leaves))
        self._ranges = np.reshape([graph.ranges[node] for node in leaves[self.constants]], (-1, 2))
        self._steps = []
        for _, members in graph.clock.watch(itertools.groupby(inner, keys.__getitem__)):
            group = list(members)
            inputs = np.array([[row[i] for i in nodes[node].inputs] for node in group])
            rows, first = slice(row[group[0]], row[group[-1]] + 1), group[0]
            self._steps.append(
                Step(rules[first], rows, [Operand(each) for each in inputs.T], nodes[first].whole)
            )

    def forwards(self) -> Iterator[Step]:
        return self._clock.watch(self._steps)

    def backwards(self) -> Iterator[Step]:
        return self._clock.watch(reversed(self._steps))

    def enclose(self, lo: np.ndarray, hi: np.ndarray) -> Interval:
        """Every value that each node takes in each box."""
        shape, n = (self.size, lo.shape[1]), len(self.coordinates)
        table = Interval(np.empty(shape), np.empty(shape), np.zeros(shape, bool))
        table.lo[:n], table.hi[:n] = lo, hi
        table.lo[self.constants], table.hi[self.constants] = self._ranges.T[:, :, None]
        for rule, rows, operands, whole in self.forwards():
            out = rule.image(*(take(table, operand.rows) for operand in operands))
            table.lo[rows], table.hi[rows] = (np.ceil(out.lo), np.floor(out.hi)) if whole else out[:2]
            table.nan[rows] = out.nan
        return table

    def values(self, points: np.ndarray) -> Interval:
        return take(self.enclose(points, points), self.outputs.rows)

    def narrow(self, table: Interval, limits: Interval) -> np.ndarray:
        """Shrink the table in place, to the points whose outputs are numbers within `limits`.

        Returns which boxes may hold such a point.
        """
        _intersect(table, self.outputs, limits)
        for rule, rows, operands, whole in self.backwards():
            if whole:
                table.lo[rows], table.hi[rows] = np.ceil(table.lo[rows]), np.floor(table.hi[rows])
            out = take(table, rows)
            found = rule.preimage(out, *(take(table, operand.rows) for operand in operands))
            doubt = out.nan.any()
            for operand, a in zip(operands, found, strict=True):
                if a is not None and doubt:  # an output that may be NaN says nothing of its inputs
                    a = Interval(
                        np.where(out.nan, -np.inf, a.lo), np.where(out.nan, np.inf, a.hi), a.nan | out.nan
                    )
                if a is not None:
                    _intersect(table, operand, a)
        ints = np.flatnonzero(self.integer)
        table.lo[ints], table.hi[ints] = np.ceil(table.lo[ints]), np.floor(table.hi[ints])
        return ~(table.lo > table.hi).any(0)


def _intersect(table: Interval, operand: Operand, a: Interval) -> None:
    operand.update(table.lo, np.fmax, a.lo)
    operand.update(table.hi, np.fmin, a.hi)
    operand.update(table.nan, np.logical_and, a.nan)


def _rules(graph: Graph, used: list[int]) -> dict[int, Rule]:
    """Each operation's rule. A pole is one-sided unless an infinity there could lead to a finite output."""
    rules: dict[int, Rule] = {}
    exposed: set[int] = set()
    for node in reversed(used):
        rule, inputs = graph.nodes[node][:2]
        if rule is not None:
            rules[node] = ONE_SIDED if rule is functions.RECIPROCAL and node not in exposed else rule
            exposed.update(i for k, i in enumerate(inputs) if node in exposed or not rule.keeps_infinite(k))
    return rules
