"""Which operations can share a kernel. XLA aborts on a kernel that has to call a library."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

TOO_LARGE = 4096  # elements: from here on XLA hands sums to a library
OBJECTIVE = "jaxfr_objective"  # the name of the jitted function that holds the user's code

NESTED = {"jit", "cond", "scan", "while"}
# Not matrix products, sorts, scatters or callbacks.
PLAIN = set(
    """
    abs add add_any and argmax argmin atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate convert_element_type cos cumsum div dynamic_slice dynamic_update_slice eq erf erf_inv exp
    expm1 floor gather ge gt integer_pow iota is_finite jaxfr_stored jaxfr_wave jaxfr_waves le log log1p
    logistic lt max min mul ne neg not or pad pow random_bits random_fold_in random_split random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round
    rsqrt select_n shift_left shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack xor
    """.split()  # noqa: SIM905
)
_DTYPES = {np.dtype(name) for name in ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64")}


def is_objective(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == OBJECTIVE


def inner_equations(equation: Any) -> list[Any]:
    return [inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def length_in_kernel(equation: Any, with_objective: bool) -> float:
    """How many operations it brings to a kernel, or inf if it cannot be in one."""
    name = equation.primitive.name
    if equation.effects or (is_objective(equation) and not with_objective):
        return math.inf
    if not all(_is_small(atom.aval) for atom in (*equation.invars, *equation.outvars)):
        return math.inf
    if name in NESTED:
        return sum(length_in_kernel(inner, with_objective) for inner in inner_equations(equation))
    return 1 if name in PLAIN else math.inf


@functools.lru_cache(1024)
def _is_small(aval: Any) -> bool:
    return (
        isinstance(aval, jax.core.ShapedArray)
        and (aval.dtype in _DTYPES or jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key))
        and all(isinstance(length, int) for length in aval.shape)
        and aval.size < TOO_LARGE
    )
