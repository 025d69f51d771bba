"""Reading and running jaxprs, for the entry, the compiler and the proofs. Nothing unknown is guessed."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from jaxfr._src.trees import structure_of

# These parameters say how JAX should compute a result, or repeat its type, and not what the result is.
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
    "custom_vmap_call": "call",
}


class Unreadable(Exception):
    """A jaxpr holds something for which its reader has no rule, or no room. The text says what."""


def run(jaxpr: Any, consts: Sequence[Any], *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr, with these values for its constants."""
    return jaxpr_as_fun(ClosedJaxpr(opened(jaxpr)[0], list(consts)))(*inputs)


def run_with(rule: Callable[..., Any], jaxpr: Any, *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr, if `rule(equation, apply, operands)` gives those of each equation."""
    jaxpr, consts = opened(jaxpr)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if primitive.name == "jit":
            found = run_with(rule, equation.params["jaxpr"], *operands)
        else:
            apply = functools.partial(primitive.bind, **primitive.get_bind_params(equation.params))
            found = rule(equation, apply, operands)
        values.update(zip(equation.outvars, found if primitive.multiple_results else [found], strict=True))
    return read(jaxpr.outvars)


def abstract(value: Any) -> jax.ShapeDtypeStruct:
    """What stands for an array, or for a variable of a jaxpr, when only a trace is wanted."""
    kind = value.aval if hasattr(value, "aval") else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def without_data(closed: Any, consts: Any = None) -> Any:
    """The jaxpr with its constants, or these, as inputs, so that it keeps neither arrays nor tracers alive.

    That is also what lets a change in place count: JAX casts a float64 NumPy array to float32
    only once, for as long as anything holds the result.
    """
    jaxpr, count = closed.jaxpr, len(closed.consts)
    inputs = map(abstract, (*(consts or jaxpr.constvars), *jaxpr.invars))
    return jax.make_jaxpr(lambda *values: run(jaxpr, values[:count], *values[count:]))(*inputs)


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def within(equations: Iterable[Any], unless: str = "") -> Iterator[Any]:
    """The equations, and all those inside them, but for the insides of one kind."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params) if equation.primitive.name != unless else ():
            yield from within(inner.eqns, unless)


def nested(jaxpr: Any, unless: str = "") -> list[Any]:
    return list(within(opened(jaxpr)[0].eqns, unless))


def count(jaxpr: Any, primitives: Collection[str], unless: str = "") -> int:
    return sum(equation.primitive.name in primitives for equation in nested(jaxpr, unless))


def dependent(jaxpr: Any, inputs: Iterable[Any]) -> tuple[list[Any], set[Any]]:
    """The equations that depend on these of its inputs, and the variables that do."""
    equations, moved = [], set(inputs)
    for equation in jaxpr.eqns:
        if moved.intersection(variables(equation.invars)):
            moved.update(equation.outvars)
            equations.append(equation)
    return equations, moved


def needed(jaxpr: Any) -> list[Any]:
    """The equations on which the outputs depend, and those that may write to a mutable array."""
    wanted, kept = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        writes = equation.effects and not equation.primitive.name.startswith("debug_")
        if writes or wanted.intersection(equation.outvars):
            wanted.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def footprint(jaxpr: Any, inputs: Iterable[Any]) -> int:
    """The elements in the largest array that depends on these of its inputs."""
    sizes = [1]
    for equation in dependent(jaxpr, inputs)[0]:
        sizes += [footprint(inner, inner.invars) for inner in jaxprs_in_params(equation.params)]
        sizes += [getattr(var.aval, "size", 1) for var in equation.outvars]
    return max(sizes)


def products(jaxpr: Any, longer_than: int) -> int:
    """The multiplications in its largest product of a matrix whose rows are longer than so many."""

    def multiplications(equation: Any) -> int:
        summed, size = equation.params["dimension_numbers"][0][0], equation.outvars[0].aval.size
        terms = math.prod(equation.invars[0].aval.shape[k] for k in summed)
        return size * terms * (terms > longer_than and size > 1)

    return max((multiplications(e) for e in nested(jaxpr) if e.primitive.name == "dot_general"), default=0)


def opened(jaxpr: Any) -> tuple[Any, Any]:
    """A jaxpr without its constants, and those."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def called(equation: Any) -> Any:
    """The jaxpr that an equation only calls, or that defines a composite such as einsum; or else None."""
    name, params = equation.primitive.name, equation.params
    if name != "call_hi_primitive" or not hasattr(params.get("_prim"), "expand"):
        return params.get(CALLS.get(name))
    primitive, shapes = params["_prim"], input_shapes(equation)
    if structure_of(tuple(primitive.in_avals)) != structure_of(tuple(shapes)):
        raise Unreadable(f"there is no rule for {type(primitive).__name__}")
    return jax.make_jaxpr(lambda *operands: primitive.expand(*operands))(*shapes)


def input_shapes(equation: Any) -> list[jax.ShapeDtypeStruct]:
    return list(map(abstract, equation.invars))


def parameters(equation: Any, rule: Callable[..., Any]) -> dict[str, Any]:
    """Those that the rule takes by keyword. One that it has never heard of might change the meaning."""
    name, params = equation.primitive.name, equation.params
    known, required = _keywords(getattr(rule, "__func__", rule))
    if strange := (params.keys() - known - HINTS) | (required - params.keys()):
        raise Unreadable(
            f"there is no rule for this form of {name}, which differs in {', '.join(sorted(strange))}"
        )
    return {key: value for key, value in params.items() if key in known}


@functools.lru_cache(512)  # more than there are rules
def _keywords(rule: Callable[..., Any]) -> tuple[set[str], set[str]]:
    known = [p for p in inspect.signature(rule).parameters.values() if p.kind is p.KEYWORD_ONLY]
    return {p.name for p in known}, {p.name for p in known if p.default is p.empty}


class Scan:
    """The parts of a scan. Its inputs are `shared` constants, then the `carried`, and then the rows."""

    def __init__(self, equation: Any) -> None:
        given = parameters(equation, _scan)
        self.jaxpr, self.length, self.reverse = given["jaxpr"], given["length"], given["reverse"]

        # JAX's versions count the constants and the carry in different ways, so the shapes are asked.
        def unstacked(outer: Any, inner: Any) -> int:
            return sum(var.aval.shape == aval.shape for var, aval in zip(outer, inner, strict=True))

        self.carried = unstacked(equation.outvars, self.jaxpr.out_avals)
        self.shared = unstacked(equation.invars, self.jaxpr.in_avals) - self.carried

    def split(self, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        rows = self.shared + self.carried
        return inputs[: self.shared], inputs[self.shared : rows], inputs[rows:]


def _scan(
    *,
    jaxpr: Any,
    length: int,
    reverse: bool,
    num_consts: Any = None,
    num_carry: Any = None,
    linear: Any = None,
    ft_in: Any = None,
    ft_out: Any = None,
) -> None:
    """The parameters of a scan."""
