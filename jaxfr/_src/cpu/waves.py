"""Computing each sine and cosine of a gradient once, and the two together.

XLA takes them to be cheap, and so repeats them for every component of the gradient that needs
them. On a CPU they are most of the cost of a model that oscillates.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxfr._src.cpu import calls

WORTH_STORING = 16  # elements


def with_stored_waves(jaxpr: Any) -> Any:
    """The same function. Loops and custom derivatives are left as they are."""

    def rewritten(equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return equation.replace(params=params | {"jaxpr": params["jaxpr"].map_jaxpr(with_stored_waves)})
        if name in ("sin", "cos") and not any(params.values()):
            aval = equation.outvars[0].aval
            if aval.dtype.name in ("float32", "float64") and aval.size >= WORTH_STORING:
                return equation.replace(primitive=_wave_p, params={"sine": name == "sin"})
        return equation

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns))) if calls.USE_HINTS else jaxpr


def _wave(x: jax.Array, *, sine: bool) -> jax.Array:
    return jax.lax.sin(x) if sine else jax.lax.cos(x)


def _wave_and_slope(primals: Any, tangents: Any, *, sine: bool) -> tuple[jax.Array, jax.Array]:
    (sin, cos), (dx,) = _both_p.bind(*primals), tangents
    return (sin, dx * cos) if sine else (cos, -dx * sin)


def _both(x: jax.Array) -> list[jax.Array]:
    return [jax.lax.sin(x), jax.lax.cos(x)]


def _both_stored(x: jax.Array) -> list[jax.Array]:
    """As one complex array they come from one loop, where LLVM finds both with one call."""
    turn = calls.call_whole(lambda x: jax.lax.complex(*_both(x)), x)
    return [turn.real, turn.imag]


def _both_and_slopes(primals: Any, tangents: Any) -> Any:
    (sin, cos), (dx,) = _both_p.bind(*primals), tangents
    return [sin, cos], [dx * cos, -dx * sin]


_wave_p = Primitive("jaxfr_wave")
_wave_p.def_impl(_wave)
_wave_p.def_abstract_eval(lambda x, *, sine: x)
mlir.register_lowering(_wave_p, mlir.lower_fun(_wave, multiple_results=False))
batching.defvectorized(_wave_p)
ad.primitive_jvps[_wave_p] = _wave_and_slope

_both_p = Primitive("jaxfr_waves")
_both_p.multiple_results = True
_both_p.def_impl(_both)
_both_p.def_abstract_eval(lambda x: [x, x])
mlir.register_lowering(_both_p, mlir.lower_fun(_both))
mlir.register_lowering(_both_p, mlir.lower_fun(_both_stored), platform="cpu")
batching.primitive_batchers[_both_p] = lambda args, axes: (_both_p.bind(*args), [axes[0]] * 2)
ad.primitive_jvps[_both_p] = _both_and_slopes
