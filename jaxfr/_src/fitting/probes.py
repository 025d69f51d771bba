"""Evaluating a further function of a fit's parameters, before or after the run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src import jaxprs
from jaxfr._src.calling.entry import entered
from jaxfr._src.calling.reuse import evaluate
from jaxfr._src.calling.tracing import trace, values_inside
from jaxfr._src.trees import PyTree, is_staged, is_traced

SHAPING = ("x0", "integrality", "periodic", "starts")  # the options that have a say in the box


class Prober(NamedTuple):
    bounds: tuple[PyTree, ...]  # the arguments of `make_box`
    stochastic: bool

    @staticmethod
    def of(lower: PyTree, upper: PyTree, given: Mapping[str, Any]) -> "Prober":
        return Prober((lower, upper, *map(given.get, SHAPING)), bool(given.get("stochastic")))

    def value(self, fun: Any, has_aux: bool = False) -> Any:
        """At a fixed point of the box."""
        with entered(fun, *self.bounds, float32=True) as entry:
            return values_inside(trace(entry.fun, entry.layout, (), has_aux, self.stochastic), entry.box)

    def apply(self, work: Callable[..., Any], fun: Any, *arguments: PyTree) -> Any:
        """`work(f, runs, *arguments)` as one program. At a flat point, f gives the vector that `fun` does.

        `runs` is how often a NumPy function has been run to find that vector's length.
        """
        with entered(jax.tree_util.Partial(_as_aux, fun), *self.bounds, also=arguments) as entry:
            found = trace(entry.fun, entry.layout, (), True, self.stochastic)

            def program(*inputs: Any) -> Any:
                consts, numbers, arguments = jax.lax.stop_gradient(inputs)
                rest = [*numbers, *[jax.random.key(0) for _ in range(self.stochastic)]]

                def vector(x: jax.Array) -> jax.Array:
                    return jaxprs.run(found.closed.jaxpr, consts, x.astype(entry.layout.dtype), *rest)[1]

                return work(vector, sum(function.probed for function in found.on_host), *arguments)

            inputs = list(found.closed.consts), found.numbers, entry.also
            outputs = evaluate(program, *inputs, quickly=not (is_traced(inputs) or is_staged()))
            return jax.block_until_ready(outputs) if found.on_host else outputs  # its callback is only lent


def _as_aux(fun: Any, x: PyTree, /, **noise: Any) -> tuple[Any, Any]:
    return np.float32(0), fun(x, **noise)
