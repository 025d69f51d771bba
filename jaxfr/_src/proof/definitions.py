"""Functions of JAX's library that are read by their definitions.

Their own code rescales, handles bits or divides by a step, so the bounds of that code are of no use.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxfr._src.jaxprs import input_shapes
from jaxfr._src.proof import functions, jumps, scalars
from jaxfr._src.proof.arrays import Nodes, each
from jaxfr._src.proof.functions import ABS, LOG, MIRRORED_ERFC, SIN
from jaxfr._src.proof.graph import Graph

SHORTEST_STEP = 2e-14  # some versions of JAX take a shorter step between knots for none, in float32
SERIES_UP_TO, SERIES_TERMS = 0.5, 8  # of sin(t)/t, whose remainder is then below float64's rounding
SERIES_ERROR = SERIES_UP_TO ** (2 * SERIES_TERMS) / math.factorial(2 * SERIES_TERMS)  # with room to spare


def _is_infinite(g: Graph, a: int) -> int:
    return g.zero if g.nodes[a].finite else g.equal(g.apply(ABS, a), g.constant(math.inf))


def _hypot(g: Graph, a: int, b: int) -> int:
    """An infinity prevails over a NaN."""
    length = g.apply(functions.power(0.5), g.add(g.whole_power(a, 2), g.whole_power(b, 2)))
    return g.select(g.maximum(_is_infinite(g, a), _is_infinite(g, b)), g.constant(math.inf), length)


def _sinc(g: Graph, x: int) -> int:
    """Near zero it is an alternating series, which errs by less than the first term left out."""
    t, edge = g.multiply(g.apply(ABS, x), g.between(math.pi, scalars.ABOVE_PI)), g.constant(SERIES_UP_TO)
    near, far = g.minimum(t, edge), g.maximum(t, edge)
    terms = [
        g.divide(g.whole_power(near, 2 * k), g.constant((-1) ** k * math.factorial(2 * k + 1)))
        for k in range(SERIES_TERMS)
    ]
    series = scalars.total(g, [*terms, g.apply(jumps.OPEN, g.between(-SERIES_ERROR, SERIES_ERROR), x)])
    value = g.select(g.test(jumps.LESS, t, edge), series, g.divide(g.apply(SIN, far), far))
    return g.select(_is_infinite(g, x), g.constant(_sinc_of_infinity()), value)


@functools.cache
def _sinc_of_infinity() -> float:
    """It is 0 in some versions of JAX, and NaN in others."""
    return float(jnp.sinc(jnp.inf))


def _ndtr(g: Graph, x: int) -> int:
    half = g.constant(0.5)
    return g.multiply(g.apply(MIRRORED_ERFC, g.multiply(x, g.apply(functions.power(0.5), half))), half)


def _interp(g: Graph, x: Nodes, knots: Nodes, values: Nodes, left: Any = None, right: Any = None) -> Nodes:
    """A sum of ramps."""
    ends = list(zip(knots[:-1].tolist(), knots[1:].tolist(), strict=True))
    rises = each(g.subtract, values[1:], values[:-1])
    slopes = each(g.divide, rises, each(g.subtract, knots[1:], knots[:-1])).tolist()

    def at(node: int) -> int:
        runs = (g.subtract(g.minimum(g.maximum(node, a), b), a) for a, b in ends)
        return scalars.total(g, [int(values[0]), *map(g.multiply, runs, slopes)])

    out, less = each(at, x), functools.partial(g.test, jumps.LESS)
    if left is not None:
        out = each(g.select, each(less, x, knots[0]), left, out)
    return out if right is None else each(g.select, each(less, knots[-1], x), right, out)


def _interp_by_name(x: Any, knots: Any, values: Any, **ends: Any) -> jax.Array:
    """A fourth input is never taken for `left` by its place alone."""
    return jnp.interp(x, knots, values, **ends)


def _is_rising_table(_: Any, knots: Any, values: Any, *__: Any) -> bool:
    """Whether it is fixed and finite, too."""
    if not all(
        isinstance(a, np.ndarray | jax.Array) and np.isfinite(np.asarray(a)).all() for a in (knots, values)
    ):
        return False
    return knots.size > 1 and bool(np.diff(np.asarray(knots, float)).min() > SHORTEST_STEP)


def _elementwise(rule: Callable[..., int]) -> Callable[..., Nodes]:
    return lambda g, *operands: each(functools.partial(rule, g), *operands)


class Definition(NamedTuple):
    name: str  # under which JAX jits it
    function: Callable[..., Any]
    rule: Callable[..., Nodes]  # it takes the graph, and then the function's arguments
    keywords: tuple[str, ...] = ()  # of the last inputs
    holds: Callable[..., bool] = lambda *inputs: True

    def apply(self, g: Graph, *operands: Nodes) -> Nodes:
        return self._call(functools.partial(self.rule, g), *operands)

    def describes(self, equation: Any, inputs: list[Any]) -> bool:
        """The code is compared, since a name can lie."""
        if equation.params.get("name") != self.name:
            return False
        try:
            traced = jax.make_jaxpr(functools.partial(self._call, self.function))(*input_shapes(equation))
        except (TypeError, ValueError):  # the function does not take such inputs
            return False
        genuine, given = traced.eqns[-1].params.get("jaxpr"), equation.params["jaxpr"]
        return (genuine is given or str(genuine) == str(given)) and self.holds(*inputs)

    def _call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        first = len(inputs) - len(self.keywords)
        return function(*inputs[:first], **dict(zip(self.keywords, inputs[first:], strict=True)))


DEFINITIONS = (
    Definition("hypot", jnp.hypot, _elementwise(_hypot)),
    Definition("sinc", jnp.sinc, _elementwise(_sinc)),
    Definition("ndtr", special.ndtr, _elementwise(_ndtr)),
    Definition("log_ndtr", special.log_ndtr, _elementwise(lambda g, x: g.apply(LOG, _ndtr(g, x)))),
    *(
        Definition("_interp", _interp_by_name, _interp, ends, _is_rising_table)
        for ends in ((), ("left",), ("right",), ("left", "right"))
    ),
)
