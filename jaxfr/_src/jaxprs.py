"""Reading jaxprs strictly, for the compiler and the proofs. What is not known here is never guessed."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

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


def needed(jaxpr: Any) -> list[Any]:
    """The equations on which the outputs depend, and those that may write to a mutable array."""
    wanted, kept = {var for var in jaxpr.outvars if not isinstance(var, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        writes = equation.effects and not equation.primitive.name.startswith("debug_")
        if writes or wanted.intersection(equation.outvars):
            wanted.update(var for var in equation.invars if not isinstance(var, Literal))
            kept.append(equation)
    return kept[::-1]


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
    avals = [var.aval for var in equation.invars]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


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
