"""The values of a jaxpr of common operations, from NumPy, which spares a first answer one compilation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal

_SAME_NAME = "abs add asin acos atan atan2 cos cosh exp expm1 log log1p sign sin sinh sqrt square tan tanh"
_OTHER_NAME = (
    "sub:subtract mul:multiply div:divide neg:negative pow:power max:maximum min:minimum lt:less gt:greater "
    "le:less_equal ge:greater_equal eq:equal ne:not_equal and:bitwise_and or:bitwise_or is_finite:isfinite"
)
_FUNCTIONS = {name: name for name in _SAME_NAME.split()} | dict(a.split(":") for a in _OTHER_NAME.split())

# Each gets the parameters of the equation, the shape of its output, and its inputs.
_RULES: dict[str, Callable[..., Any]] = {
    "convert_element_type": lambda _, __, a: a,
    "integer_pow": lambda params, _, a: a ** params["y"],
    "reduce_sum": lambda params, _, a: a.sum(params["axes"]),
    "reduce_prod": lambda params, _, a: a.prod(params["axes"]),
    "reduce_max": lambda params, _, a: a.max(params["axes"], initial=a.min(initial=0)),
    "logistic": lambda _, __, a: 1 / (1 + np.exp(-a)),
    "select_n": lambda _, __, which, *cases: np.choose(which, cases),
    "concatenate": lambda params, _, *arrays: np.concatenate(arrays, params["dimension"]),
    "iota": lambda params, shape: np.indices(shape)[params["dimension"]],
    "squeeze": lambda _, shape, a: a.reshape(shape),
    "reshape": lambda params, shape, a: a.transpose(params["dimensions"] or range(a.ndim)).reshape(shape),
    "slice": lambda params, _, a: a[
        tuple(map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * a.ndim))
    ],
    "broadcast_in_dim": lambda params, shape, a: np.broadcast_to(
        np.expand_dims(a, tuple(np.setdiff1d(range(len(shape)), params["broadcast_dimensions"]).tolist())),
        shape,
    ),
}


def _may_differ(name: str, arrays: list[np.ndarray], dtype: Any) -> bool:
    """XLA makes a mask times NaN zero, limits a cast to integers, and widens them before a product."""
    if name == "mul":
        return bool((((arrays[0] == 0) | (arrays[1] == 0)) & np.isnan(arrays[0] * arrays[1])).any())
    if name == "convert_element_type":
        return dtype.kind in "iu" and arrays[0].dtype.kind == "f"
    return name == "dot_general" and arrays[0].dtype != dtype


def in_numpy(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """`inputs` begin with the constants. An operation that is not known here raises `NotImplementedError`."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any) -> np.ndarray:
        if not isinstance(atom.aval.dtype, np.dtype):
            raise NotImplementedError("a random key")
        return np.asarray(atom.val if isinstance(atom, Literal) else values[atom]).astype(atom.aval.dtype)

    for equation in jaxpr.eqns:
        name, params, arrays = equation.primitive.name, equation.params, list(map(read, equation.invars))
        if _may_differ(name, arrays, equation.outvars[0].aval.dtype):
            raise NotImplementedError(name)
        if name == "jit":
            outputs = in_numpy(params["jaxpr"].jaxpr, [*params["jaxpr"].consts, *arrays])
        elif name == "unstack":
            outputs = list(np.moveaxis(arrays[0], params["axis"], 0))
        elif name == "dot_general" and not params["dimension_numbers"][1][0]:
            outputs = [np.tensordot(arrays[0], arrays[1], params["dimension_numbers"][0])]
        elif name in _RULES:
            outputs = [_RULES[name](params, equation.outvars[0].aval.shape, *arrays)]
        elif name in _FUNCTIONS:
            outputs = [getattr(np, _FUNCTIONS[name])(*arrays)]
        else:
            raise NotImplementedError(name)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
