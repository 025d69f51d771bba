"""`jnp.interp` as a sum of ramps. Its own code divides by a step that is unbounded round each knot."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.proof import scalars
from jaxfr._src.proof.arrays import Nodes, each
from jaxfr._src.proof.graph import Graph

SHORTEST_STEP = 2e-14  # some versions of JAX take a shorter step between knots for none, in float32


def is_interp(equation: Any, inputs: list[Any]) -> bool:
    """Whether it is `jnp.interp` on a fixed, rising table. The code is compared, since a name can lie."""
    if equation.params.get("name") != "_interp" or len(inputs) != 3:
        return False
    if not all(isinstance(a, np.ndarray) and a.size > 1 and np.isfinite(a).all() for a in inputs[1:]):
        return False
    avals = [var.aval for var in equation.invars]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    if inputs[1].ndim != 1 or inputs[1].shape != inputs[2].shape or inputs[2].dtype.kind == "c":
        return False
    rises = np.diff(inputs[1].astype(float)).min() > SHORTEST_STEP
    genuine = jax.make_jaxpr(jnp.interp)(*shapes).eqns[-1].params.get("jaxpr")
    return bool(rises) and str(genuine) == str(equation.params["jaxpr"])


def interp(g: Graph, x: Nodes, knots: Nodes, values: Nodes) -> Nodes:
    ends = list(zip(knots[:-1].tolist(), knots[1:].tolist(), strict=True))
    rises = each(g.subtract, values[1:], values[:-1])
    slopes = each(g.divide, rises, each(g.subtract, knots[1:], knots[:-1])).tolist()

    def at(node: int) -> int:
        runs = (g.subtract(g.minimum(g.maximum(node, a), b), a) for a, b in ends)
        return scalars.total(g, [int(values[0]), *map(g.multiply, runs, slopes)])

    return each(at, x)
