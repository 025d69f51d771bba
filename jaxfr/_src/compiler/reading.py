"""From a jaxpr to a graph. A primitive, a parameter or a type that has no rule is refused."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxfr._src import jaxprs
from jaxfr._src.compiler import indexing, loops, moves, scalars, sorts, sums
from jaxfr._src.compiler.arrays import FEW, Array, Index, Type, clamped, real_type
from jaxfr._src.compiler.graph import Graph, Node
from jaxfr._src.compiler.loops import State
from jaxfr._src.jaxprs import Unreadable

UNROLLED = 512  # equations, in all the turns of a short scan, up to which it is written out
MOST_ELEMENTS = 2**30  # of one array, so that every place in it is an int32
_FLOATS = np.float32, np.float64, np.complex64, np.complex128


@functools.partial(jax.jit, static_argnums=(0, 1), inline=False)
def coordinate_tangents(n: int, dtype: Any) -> jax.Array:
    """The identity, for a Jacobian. The compiler knows it by name, and spends no work on its zeros."""
    return jnp.eye(n, dtype=dtype)


def type_of(graph: Graph, aval: Any) -> Type:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or not (dtype in _FLOATS or dtype.kind in "biu"):
        raise Unreadable(f"there is no rule for values of type {aval.str_short()}")
    if math.prod(aval.shape) > MOST_ELEMENTS:
        raise Unreadable(f"an array of shape {aval.shape} is too large")
    return Type(graph, tuple(map(int, aval.shape)), dtype)


def input_array(graph: Graph, number: int, aval: Any) -> tuple[Node, Array]:
    out = type_of(graph, aval)
    memory = graph.memory(
        "input", real_type(out.dtype), math.prod(out.shape) * (1 + (out.dtype.kind == "c")), (), number
    )
    return memory, out.in_memory(memory)


def read(graph: Graph, jaxpr: Any, inputs: Sequence[Array]) -> State:
    jaxpr, consts = jaxprs.opened(jaxpr)
    arrays = dict(zip(jaxpr.invars, inputs, strict=True))
    arrays |= {
        v: moves.constant(type_of(graph, v.aval), c) for v, c in zip(jaxpr.constvars, consts, strict=True)
    }

    def array(var: Any) -> Array:
        return moves.constant(type_of(graph, var.aval), var.val) if isinstance(var, Literal) else arrays[var]

    for equation in jaxprs.needed(jaxpr):
        found = _apply(graph, equation, list(map(array, equation.invars)))
        arrays.update(zip(equation.outvars, found if isinstance(found, list) else [found], strict=True))
    return list(map(array, jaxpr.outvars))


def _apply(graph: Graph, equation: Any, operands: State) -> Any:
    name = equation.primitive.name
    if name == "jit" and equation.params["name"] == "coordinate_tangents" and not operands:
        return _tangents(type_of(graph, equation.outvars[0].aval))
    if (inner := jaxprs.called(equation)) is not None:
        return read(graph, inner, operands)
    if equation.effects and name not in _CONTROL:
        raise Unreadable(f"there is no rule for {name}, which runs code that JAX cannot see")
    kind = operands[0].dtype.kind if operands else "f"
    rule: Any = _RULES.get(name) or scalars.RULES[kind].get(name)
    if rule is None and name != "scan":
        raise Unreadable(
            f"there is no rule for {name}" + f" on {operands[0].dtype if operands else ''}" * (kind != "f")
        )
    outs = [type_of(graph, var.aval) for var in equation.outvars]
    if name == "scan":
        return _scan(graph, outs, jaxprs.Scan(equation), operands)
    rule = functools.partial(rule, **jaxprs.parameters(equation, rule))
    if name in _RULES:
        return rule(outs if equation.primitive.multiple_results else outs[0], *operands)
    return _elementwise(outs[0], rule, operands, equation.params.get("out_dtype"))


def _elementwise(out: Type, rule: Callable[..., Any], operands: State, wider: Any) -> Array:
    if wider is not None or len({a.dtype.kind == "c" for a in operands}) > 1:
        operands = [
            moves.RULES["convert_element_type"](a.type._replace(dtype=out.dtype), a) for a in operands
        ]
    operands = [
        a if a.shape in (out.shape, ()) else a.spread_to(out.shape, range(len(a.shape))) for a in operands
    ]
    return out.of(lambda index: rule(*[a[index if a.shape else ()] for a in operands]))


def _tangents(out: Type) -> Array:
    def element(index: Index) -> Any:
        on_diagonal = out.graph.index(index[0]).eq(index[1])
        return on_diagonal.select(out.const(1), out.graph.absent(out.dtype))

    return out.of(element, cheap=True)


def _scan(graph: Graph, outs: list[Type], scan: jaxprs.Scan, operands: State) -> State:
    shared, carry, stacks = scan.split(operands)

    def body(at: Any, carry: State) -> tuple[State, State]:
        found = read(graph, scan.jaxpr, [*shared, *carry, *(moves.row(a, 0, at) for a in stacks)])
        return found[: scan.carried], found[scan.carried :]

    unrolled = scan.length == 1 or (
        scan.length <= FEW and scan.length * len(jaxprs.nested(scan.jaxpr)) <= UNROLLED
    )
    return loops.scan(scan.length, carry, outs[scan.carried :], body, unrolled, scan.reverse)


def _while(
    outs: list[Type], *operands: Array, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
) -> State:
    graph, shared = outs[0].graph, cond_nconsts + body_nconsts
    if cond_jaxpr.out_avals[0].shape:
        raise Unreadable("there is no rule for a while loop under vmap")
    return loops.repeat_while(
        list(operands[shared:]),
        lambda state: read(graph, body_jaxpr, [*operands[cond_nconsts:shared], *state]),
        lambda state: read(graph, cond_jaxpr, [*operands[:cond_nconsts], *state])[0][()],
    )


def _cond(
    outs: list[Type], which: Array, *operands: Array, branches: Any, branches_platforms: Any = None
) -> State:
    """A branch that does no work gives what holds unless another is taken."""
    graph, at = which.graph, clamped(which[()], len(branches) - 1)
    if type(at) is int:
        return read(graph, branches[at], operands)
    idle = next((k for k, branch in enumerate(branches) if not branch.eqns), None)
    found = [out.full(0) for out in outs] if idle is None else read(graph, branches[idle], operands)
    for k, branch in enumerate(branches):
        if k != idle:
            found = loops.branch(at.eq(k), list(operands), functools.partial(read, graph, branch), found)
    return found


def _platform(out: Type, *, platforms: Any) -> Array:
    """A kernel is none of XLA's platforms, so it takes the branch for any other."""
    if None not in platforms:
        raise Unreadable("there is no rule for platform_dependent with no default")
    return out.full(platforms.index(None))


_CONTROL = ("while", "cond", "scan")
_RULES: dict[str, Any] = {
    **moves.RULES,
    **indexing.RULES,
    **sums.RULES,
    **sorts.RULES,
    "while": _while,
    "cond": _cond,
    "platform_index": _platform,
}
