"""Evaluating a further function of a fit's parameters, before or after the run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfr._src.engine.reuse import Computations
from jaxfr._src.engine.tracing import Trace, trace, values_inside
from jaxfr._src.engine.untraceable import traced_or_called_back
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.layout import Layout
from jaxfr._src.trees import PyTree, is_staged, is_traced

_programs: Computations[Callable[..., Any]] = Computations(4)  # a loop of fits needs one


@dataclasses.dataclass(frozen=True)
class Prober:
    layout: Layout
    box: Box
    args: Any
    stochastic: bool

    def traced(self, fun: Any, has_aux: bool) -> Trace:
        def use(fun: Any, args: Any) -> Trace:
            return trace(fun, self.layout, args, has_aux, self.stochastic)

        plain = not (is_traced((fun, self.args, self.box)) or is_staged())
        return traced_or_called_back(use, fun, self.args, self.layout, self.box, plain=plain)

    def holds(self, predicate: Any) -> Any:
        """Whether it is true at a fixed point of the box."""
        return values_inside(self.traced(predicate, False), self.box)[0] > 0

    def apply(self, work: Callable[..., Any], fun: Any, *arguments: PyTree) -> Any:
        """`work(f, *arguments)` as one program, where f gives at a flat point the vector that `fun` does."""
        found = self.traced(jax.tree_util.Partial(_as_aux, fun), True)
        jaxpr = found.closed.jaxpr

        def program(*inputs: Any) -> Any:
            consts, numbers, arguments = jax.lax.stop_gradient(inputs)
            keys = [jax.random.key(0)] * self.stochastic
            return work(lambda x: jax.core.eval_jaxpr(jaxpr, consts, x, *numbers, *keys)[1], *arguments)

        compiled = _programs.find(found.closed, work, 0, lambda _: jax.jit(program))
        return compiled(list(found.closed.consts), found.numbers, arguments)


def _as_aux(fun: Any, /, *arguments: Any, **noise: Any) -> tuple[Any, Any]:
    return np.float32(0), fun(*arguments, **noise)
