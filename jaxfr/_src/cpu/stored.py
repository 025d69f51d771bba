"""Computing a costly array once. XLA would repeat its formula in every loop that reads it."""

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxfr._src.cpu import calls


def stored(x: jax.Array) -> jax.Array:
    return _stored_p.bind(x) if calls.USE_HINTS else x


def _through_a_call(x: jax.Array) -> jax.Array:
    return calls.call_whole(lambda x: x, x)


_stored_p = Primitive("jaxfr_stored")
_stored_p.def_impl(lambda x: x)
_stored_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stored_p, lambda ctx, x: [x])
mlir.register_lowering(_stored_p, mlir.lower_fun(_through_a_call, multiple_results=False), platform="cpu")
batching.defvectorized(_stored_p)
ad.deflinear2(_stored_p, lambda cotangent, x: [cotangent])
