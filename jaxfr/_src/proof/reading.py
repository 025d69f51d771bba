"""From a jaxpr to a graph. What does not depend on x is computed by JAX, and becomes a constant."""

import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxfr._src.proof import arrays, indexing, scalars
from jaxfr._src.proof.arrays import Nodes, each
from jaxfr._src.proof.definitions import DEFINITIONS, Definition, input_shapes
from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.limits import Unprovable, check_size
from jaxfr._src.trees import structure_of

# These parameters say how JAX should compute a result, and not what the result is.
HINTS = frozenset(
    ("accuracy", "precision", "preferred_element_type", "out_dtype", "new_dtype", "weak_type", "unroll")
) | {"sharding", "out_sharding", "unique_indices", "indices_are_sorted"}
# The primitives that only call a jaxpr, and where they hold it. A declared derivative is never used.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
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


class Reader:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.loops: dict[str, Callable[..., Any]] = {
            "scan": self._scan,
            "while": self._while,
            "cond": self._cond,
        }

    def nodes(self, value: Any) -> Nodes:
        if isinstance(value, Varying):
            return value.nodes
        check_size(np.size(value))
        return each(self.graph.constant, np.asarray(value))

    def call(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(var: Any) -> Any:
            value = var.val if isinstance(var, Literal) else values[var]
            is_host = isinstance(value, np.ndarray | np.generic | int | float)
            return np.asarray(value, var.aval.dtype) if is_host else value

        for equation in self.graph.clock.watch(_needed(jaxpr)):
            outputs = self._apply(equation, [read(var) for var in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        primitive, name, params = equation.primitive, equation.primitive.name, equation.params
        varies = any(isinstance(value, Varying) for value in inputs)
        if name == "jit" and varies and (definition := _definition(equation, inputs)):
            return [Varying(definition.apply(self.graph, *map(self.nodes, inputs)))]
        if name == "device_put":
            return inputs
        if name in CALLS and CALLS[name] in params:
            return self.call(params[CALLS[name]], inputs)
        if name == "call_hi_primitive" and hasattr(params.get("_prim"), "expand"):
            return self.call(_expanded(equation), inputs)
        if name in self.loops:
            options = _parameters(name, self.loops[name], params)
            return self.loops[name](equation, inputs, **options)
        if equation.effects or "callback" in name:
            raise Unprovable(f"there is no rule for {name}, which runs code that JAX cannot see")
        if not varies:
            if name in arrays.MOVES and all(isinstance(value, np.ndarray) for value in inputs):
                outputs = arrays.MOVES[name](*inputs, **_parameters(name, arrays.MOVES[name], params))
            else:
                outputs = primitive.bind(*inputs, **params)
            return [_on_host(value) for value in (outputs if primitive.multiple_results else [outputs])]
        for var in (*equation.invars, *equation.outvars):
            if not _is_real(var.aval.dtype):
                raise Unprovable(f"there is no rule for {name} on {var.aval.dtype}")
            check_size(var.aval.size)
        outputs = self._varying(equation, [self.nodes(value) for value in inputs])
        outputs = [np.asarray(nodes) for nodes in (outputs if isinstance(outputs, list) else [outputs])]
        if [nodes.shape for nodes in outputs] != [var.aval.shape for var in equation.outvars]:
            raise Unprovable(f"there is no rule for this form of {name}")
        return [Varying(nodes) for nodes in outputs]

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
            return functools.partial(rule, *first, **_parameters(name, rule, equation.params))

        if name in arrays.MOVES:
            return bound(arrays.MOVES[name])(*operands)
        if name == "convert_element_type":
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

    def _scan(
        self,
        equation: Any,
        inputs: list[Any],
        *,
        jaxpr: Any,
        length: int,
        reverse: bool,
        # JAX's versions count the constants and the carry in different ways, so the shapes are asked.
        num_consts: Any = None,
        num_carry: Any = None,
        linear: Any = None,
        ft_in: Any = None,
        ft_out: Any = None,
    ) -> list[Any]:
        def unstacked(outer: Any, inner: Any) -> int:
            return sum(var.aval.shape == aval.shape for var, aval in zip(outer, inner, strict=True))

        shared, carried = (
            unstacked(equation.invars, jaxpr.in_avals),
            unstacked(equation.outvars, jaxpr.out_avals),
        )
        consts, carry, rows = inputs[: shared - carried], inputs[shared - carried : shared], []
        for i in range(length)[:: -1 if reverse else 1]:
            row = [Varying(a.nodes[i, ...]) if isinstance(a, Varying) else a[i, ...] for a in inputs[shared:]]
            outputs = self.call(jaxpr, [*consts, *carry, *row])
            carry = outputs[:carried]
            rows.append(outputs[carried:])
        if not length:
            return [*carry, *(np.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars[carried:])]
        return [*carry, *map(self._stack, zip(*rows[:: -1 if reverse else 1], strict=True))]

    def _stack(self, values: Sequence[Any]) -> Any:
        if any(isinstance(value, Varying) for value in values):
            return Varying(np.stack([self.nodes(value) for value in values]))
        return (np if isinstance(values[0], np.ndarray) else jax.numpy).stack(values)

    def _while(
        self,
        equation: Any,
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

    def _cond(self, equation: Any, inputs: list[Any], *, branches: Any) -> list[Any]:
        index, *operands = inputs
        if not isinstance(index, Varying):
            return self.call(branches[int(np.clip(index, 0, len(branches) - 1))], operands)
        outputs = zip(*(self.call(branch, operands) for branch in branches), strict=True)
        choose = functools.partial(scalars.choose, self.graph)
        return [Varying(each(choose, index.nodes, *map(self.nodes, cases))) for cases in outputs]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations on which the outputs depend, and those that may write to a mutable array."""
    wanted, kept = {var for var in jaxpr.outvars if not isinstance(var, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        writes = equation.effects and not equation.primitive.name.startswith("debug_")
        if writes or wanted.intersection(equation.outvars):
            wanted.update(var for var in equation.invars if not isinstance(var, Literal))
            kept.append(equation)
    return kept[::-1]


def _definition(equation: Any, inputs: list[Any]) -> Definition | None:
    found = next((known for known in DEFINITIONS if known.describes(equation, inputs)), None)
    variables = (*equation.invars, *equation.outvars)
    return found if found and all(_is_real(var.aval.dtype) for var in variables) else None


def _expanded(equation: Any) -> Any:
    """The jaxpr that defines a composite primitive, such as einsum."""
    primitive, shapes = equation.params["_prim"], input_shapes(equation)
    if structure_of(tuple(primitive.in_avals)) != structure_of(tuple(shapes)):
        raise Unprovable(f"there is no rule for {type(primitive).__name__}")
    return jax.make_jaxpr(lambda *operands: primitive.expand(*operands))(*shapes)


def _parameters(name: str, rule: Callable[..., Any], params: dict[str, Any]) -> dict[str, Any]:
    """The parameters that the rule takes. One that it has never heard of might change the meaning."""
    known = {p.name: p for p in inspect.signature(rule).parameters.values() if p.kind is p.KEYWORD_ONLY}
    missing = {key for key, p in known.items() if p.default is p.empty} - params.keys()
    if strange := (params.keys() - known.keys() - HINTS) | missing:
        raise Unprovable(
            f"there is no rule for this form of {name}, which differs in {', '.join(sorted(strange))}"
        )
    return {key: value for key, value in params.items() if key in known}


def _is_real(dtype: Any) -> bool:
    """Half precision is left out: its rounding is too coarse to be ignored."""
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64))


def _on_host(value: Any) -> Any:
    return np.asarray(value) if isinstance(value.dtype, np.dtype) else value
