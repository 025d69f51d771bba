"""Keeping XLA from making one kernel of a whole run that did not ask for it.

From jaxlib 0.11 it does so with any loop over little data, and that one kernel compiles on one core.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.extend.core import Primitive, Var
from jax.interpreters import mlir

from jaxfr._src.cpu.fitting import is_objective


def with_outer_loops_apart(jaxpr: Any) -> Any:
    def rewritten(equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name == "jit" and not is_objective(equation):
            changed = {"jaxpr": params["jaxpr"].map_jaxpr(with_outer_loops_apart)}
        elif name == "while":
            changed = {"cond_jaxpr": params["cond_jaxpr"].map_jaxpr(lambda test: _marked(test, equation))}
        else:
            return equation
        return equation.replace(params=params | changed)

    if jaxlib.version.__version_info__ < (0, 11):
        return jaxpr
    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _marked(test: Any, loop: Any) -> Any:
    outvars = [Var(variable.aval) for variable in test.outvars]
    mark = loop.replace(
        primitive=_mark_p, invars=test.outvars, outvars=outvars, params={}, effects=frozenset()
    )
    return test.replace(eqns=[*test.eqns, mark], outvars=outvars)


def _through_a_sort(goes_on: jax.Array) -> jax.Array:
    """The same flag. No kernel can hold a sort, and this one runs only as the loop ends."""
    return jax.lax.cond(
        goes_on, lambda flag: flag, lambda flag: jnp.sort(jnp.stack([flag, ~flag]))[0], goes_on
    )


_mark_p = Primitive("jaxfr_apart")
_mark_p.def_impl(lambda flag: flag)
_mark_p.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_mark_p, lambda ctx, flag: [flag])
mlir.register_lowering(_mark_p, mlir.lower_fun(_through_a_sort, multiple_results=False), platform="cpu")
