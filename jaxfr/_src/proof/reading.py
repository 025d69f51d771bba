"""From a jaxpr to a graph. What does not depend on x is computed by JAX, and becomes a constant."""

import functools
import itertools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxfr._src import jaxprs
from jaxfr._src.jaxprs import nested
from jaxfr._src.proof import arrays, computed, functions, indexing, scalars
from jaxfr._src.proof.arrays import Nodes, each
from jaxfr._src.proof.definitions import DEFINITIONS, Definition
from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.limits import Unprovable, check_size

# On integers, these can give a number that does not fit the type.
OVERFLOWING = frozenset(
    (
        "add",
        "add_any",
        "sub",
        "neg",
        "abs",
        "mul",
        "div",
        "integer_pow",
        "square",
        "polynomial",
        "dot_general",
    )
) | {"reduce_sum", "reduce_prod", "cumsum", "cumprod", "scatter-add", "scatter-sub", "scatter-mul"}


class Varying(NamedTuple):
    """An array that depends on x."""

    nodes: Nodes
    computed: Nodes | None = None  # which also hold what JAX computes, if that may be something else


def decides(jaxpr: Any) -> bool:
    """Whether the rounding of a float could change its value by a whole step."""
    return any(map(_decides, nested(jaxpr)))


def _decides(equation: Any) -> bool:
    kinds = [getattr(var.aval.dtype, "kind", "") for var in (*equation.invars[:1], *equation.outvars[:1])]
    name = equation.primitive.name
    return kinds[:1] == ["f"] and (name in computed.DECIDING or kinds[-1] in "biu")


class Reader:
    """With `rounds`, it follows what JAX computes as well, for the operations that decide."""

    def __init__(self, graph: Graph, rounds: bool = False) -> None:
        self.graph, self._rounds = graph, rounds
        self._masks = {graph.zero}  # the floats that were flags
        self.loops: dict[str, Callable[..., Any]] = {"while": self._while, "cond": self._cond}

    def nodes(self, value: Any) -> Nodes:
        if isinstance(value, Varying):
            return value.nodes
        check_size(np.size(value))
        return each(self.graph.constant, np.asarray(value))

    def computed(self, value: Any) -> Nodes:
        return (
            value.computed if isinstance(value, Varying) and value.computed is not None else self.nodes(value)
        )

    def _both(self, function: Callable[..., Any], values: Sequence[Any]) -> Varying:
        """The function of the exact values, and of those that JAX computes."""
        ways = (self.nodes, self.computed)[: 1 + self._rounds]
        return Varying(*(np.asarray(function(*map(way, values))) for way in ways))

    def read(self, jaxpr: Any) -> list[Any]:
        """The outputs of a function of the graph's coordinates."""
        return self.call(jaxpr, [Varying(np.arange(self.graph.size, dtype=np.int32))])

    def call(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr, consts = jaxprs.opened(jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(var: Any) -> Any:
            value = var.val if isinstance(var, Literal) else values[var]
            is_host = isinstance(value, np.ndarray | np.generic | int | float)
            return np.asarray(value, var.aval.dtype) if is_host else value

        for equation in self.graph.clock.watch(jaxprs.needed(jaxpr)):
            outputs = self._apply(equation, [read(var) for var in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        primitive, name, params = equation.primitive, equation.primitive.name, equation.params
        varies = any(isinstance(value, Varying) for value in inputs)
        if name == "jit" and varies and (definition := _definition(equation, inputs)):
            found = self._both(functools.partial(definition.apply, self.graph), inputs)
            if self._rounds:
                rule = computed.stored(equation.outvars[0].aval.dtype, computed.ROUNDINGS)
                found = found._replace(
                    computed=each(functools.partial(self.graph.apply, rule), found.computed)
                )
            return [found]
        if name == "device_put":
            return inputs
        if (inner := jaxprs.called(equation)) is not None:
            return self.call(inner, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name in self.loops:
            return self.loops[name](inputs, **jaxprs.parameters(equation, self.loops[name]))
        if equation.effects or "callback" in name:
            raise Unprovable(f"there is no rule for {name}, which runs code that JAX cannot see")
        if not varies:
            if name in arrays.MOVES and all(isinstance(value, np.ndarray) for value in inputs):
                outputs = arrays.MOVES[name](*inputs, **jaxprs.parameters(equation, arrays.MOVES[name]))
            else:
                outputs = primitive.bind(*inputs, **params)
            return [_on_host(value) for value in (outputs if primitive.multiple_results else [outputs])]
        for var in (*equation.invars, *equation.outvars):
            if not _is_real(var.aval.dtype):
                raise Unprovable(f"there is no rule for {name} on {var.aval.dtype}")
            check_size(var.aval.size)
        is_decided = self._rounds and _decides(equation)
        outputs = self._varying(equation, list(map(self.computed if is_decided else self.nodes, inputs)))
        outputs = [np.asarray(nodes) for nodes in (outputs if isinstance(outputs, list) else [outputs])]
        if [nodes.shape for nodes in outputs] != [var.aval.shape for var in equation.outvars]:
            raise Unprovable(f"there is no rule for this form of {name}")
        if not self._rounds or is_decided:
            return [Varying(nodes) for nodes in outputs]
        rounded = self._as_computed(equation, list(map(self.computed, inputs)))
        return [Varying(*both) for both in zip(outputs, rounded, strict=True)]

    def _as_computed(self, equation: Any, operands: list[Nodes]) -> list[Nodes]:
        g, name, dtype = self.graph, equation.primitive.name, equation.outvars[0].aval.dtype
        found = self._varying(equation, operands)
        outputs = [np.asarray(nodes) for nodes in (found if isinstance(found, list) else [found])]
        only_moves = name in arrays.MOVES or (name in indexing.INDEXING and name not in computed.SUMMING)
        if (
            dtype.kind != "f"
            or only_moves
            or name in computed.EXACT
            or equation.invars[0].aval.dtype.kind == "b"
        ):
            return outputs
        (out,), roundings = outputs, computed.ROUNDINGS * (name not in computed.ROUNDED_ONCE)
        terms = 1 + max(nodes.size for nodes in operands)
        if name in computed.SUMMING:
            sizes = self._varying(
                equation, [each(lambda a: g.apply(functions.ABS, a), nodes) for nodes in operands]
            )

            def with_loss(total: int, size: int) -> int:
                whole = g.nodes[total].whole
                return g.add(total, g.apply(computed.lost(dtype, terms, whole), size, whole=whole))

            out, roundings = each(with_loss, out, sizes), 0
        roundings += terms * (name in computed.MULTIPLYING) + 2 * abs(equation.params.get("y", 0))

        def stored(a: int) -> int:
            whole = g.nodes[a].whole  # products of whole numbers are exact until they grow too large
            return (
                a
                if a in g.exact
                else g.apply(computed.stored(dtype, roundings * (not whole)), a, whole=whole)
            )

        return [np.asarray(each(stored, out))]

    def _product(self, a: int, b: int) -> int:
        g = self.graph
        for mask, other in ((a, b), (b, a)):
            if mask in self._masks and not g.nodes[other].finite:
                return g.select(mask, other, g.apply(computed.MASKED, other))
        return g.multiply(a, b)

    def _varying(self, equation: Any, operands: list[Nodes]) -> Any:
        g, name = self.graph, equation.primitive.name
        given, dtype = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        elementwise, whole_arrays = scalars.ELEMENTWISE, arrays.WHOLE_ARRAYS | indexing.INDEXING
        if given.kind == "b":
            elementwise, whole_arrays = elementwise | scalars.LOGICAL, whole_arrays | arrays.LOGICAL
        overflows = name in OVERFLOWING
        from_floats = any(var.aval.dtype.kind == "f" for var in equation.invars)
        if overflows and (dtype.kind == "b" or from_floats != (dtype.kind == "f")):
            raise Unprovable(f"there is no rule for this form of {name}, which gives {dtype}")

        def bound(rule: Callable[..., Any], *first: Any) -> Callable[..., Any]:
            return functools.partial(rule, *first, **jaxprs.parameters(equation, rule))

        if name in arrays.MOVES:
            return bound(arrays.MOVES[name])(*operands)
        if name == "mul" and dtype.kind == "f":
            return each(bound(self._product), *operands)
        if name == "convert_element_type":
            self._masks.update(operands[0].ravel().tolist() if given.kind == "b" else ())
            return each(bound(lambda a: scalars.convert(g, a, dtype)), *operands)
        if name == "select_n":
            return each(bound(lambda *nodes: self._select(given, *nodes)), *operands)
        if name == "div" and dtype.kind != "f":
            out = each(bound(scalars.whole_quotient, g), *operands)
        elif name in elementwise:
            out = each(bound(elementwise[name], g), *operands)
        elif name in whole_arrays and len(equation.outvars) == 1:
            out = bound(whole_arrays[name], g)(*operands)
        else:
            raise Unprovable(f"there is no rule for {name}")
        return each(lambda a: scalars.stored(g, a, dtype), out) if overflows and dtype.kind != "f" else out

    def _select(self, dtype: np.dtype, which: int, *cases: int) -> int:
        if dtype.kind == "b":
            return self.graph.select(which, cases[-1], cases[0])
        return scalars.choose(self.graph, which, *cases)

    def _scan(self, equation: Any, inputs: list[Any]) -> list[Any]:
        scan, rows = jaxprs.Scan(equation), []
        (consts, carry, stacks), carried, order = scan.split(inputs), scan.carried, -1 if scan.reverse else 1
        for i in range(scan.length)[::order]:
            row = [
                self._both(itemgetter((i, ...)), [a]) if isinstance(a, Varying) else a[i, ...] for a in stacks
            ]
            outputs = self.call(scan.jaxpr, [*consts, *carry, *row])
            carry = outputs[:carried]
            rows.append(outputs[carried:])
        if not scan.length:
            return [*carry, *(np.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars[carried:])]
        return [*carry, *map(self._stack, zip(*rows[::order], strict=True))]

    def _stack(self, values: Sequence[Any]) -> Any:
        if any(isinstance(value, Varying) for value in values):
            return self._both(lambda *rows: np.stack(rows), values)
        return (np if isinstance(values[0], np.ndarray) else jax.numpy).stack(values)

    def _while(
        self,
        inputs: list[Any],
        *,
        cond_jaxpr: Any,
        cond_nconsts: int,
        body_jaxpr: Any,
        body_nconsts: int,
    ) -> list[Any]:
        shared = cond_nconsts + body_nconsts
        carry = inputs[shared:]
        for _ in self.graph.clock.watch(itertools.count()):
            (more,) = self.call(cond_jaxpr, [*inputs[:cond_nconsts], *carry])
            if isinstance(more, Varying) or np.ndim(more):
                raise Unprovable("there is no rule for a while loop whose length depends on x")
            if not more:
                break
            carry = self.call(body_jaxpr, [*inputs[cond_nconsts:shared], *carry])
        return carry

    def _cond(self, inputs: list[Any], *, branches: Any) -> list[Any]:
        index, *operands = inputs
        if not isinstance(index, Varying):
            return self.call(branches[int(np.clip(index, 0, len(branches) - 1))], operands)
        outputs = zip(*(self.call(branch, operands) for branch in branches), strict=True)
        choose = functools.partial(scalars.choose, self.graph)
        return [self._both(functools.partial(each, choose), [index, *cases]) for cases in outputs]


def _definition(equation: Any, inputs: list[Any]) -> Definition | None:
    found = next((known for known in DEFINITIONS if known.describes(equation, inputs)), None)
    variables = (*equation.invars, *equation.outvars)
    return found if found and all(_is_real(var.aval.dtype) for var in variables) else None


def _is_real(dtype: Any) -> bool:
    """Half precision is left out: its rounding is too coarse to be ignored."""
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64))


def _on_host(value: Any) -> Any:
    return np.asarray(value) if isinstance(value.dtype, np.dtype) else value
