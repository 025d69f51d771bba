"""What the rows of a function's result can depend on, as its code shows."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfr._src.compiler.graph import Graph
from jaxfr._src.compiler.reading import input_array, read
from jaxfr._src.compiler.schedule import Flow


def dependence(function: Callable[..., jax.Array], x: Any, *others: Any) -> np.ndarray:
    """At [i, j], whether row i of the matrix `function(x, *others)` may change with x[j]."""
    graph, jaxpr = Graph(), jax.make_jaxpr(function)(x, *others)
    inputs = [input_array(graph, k, aval) for k, aval in enumerate(jaxpr.in_avals)]
    (matrix,), memory = read(graph, jaxpr, [array for _, array in inputs]), inputs[0][0]
    found, along = np.zeros((matrix.shape[0], *x.shape), bool), graph.counter_within(matrix.shape[1])
    for i, row in enumerate(found):
        for load in Flow([matrix[i, along]], ()).users.get(memory, ()):
            is_known = load.op == "load" and load.args[1].op == "const"
            row[load.args[1].value if is_known else ...] = True
    return found
