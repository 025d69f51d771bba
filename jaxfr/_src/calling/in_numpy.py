"""The values of a jaxpr of common operations, from NumPy, which spares a first answer one compilation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal

_SAME_NAME = "abs add cos cosh exp expm1 log log1p sin sinh sqrt square tan tanh"
_OTHER_NAME = {"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power"}
_UFUNCS = {name: name for name in _SAME_NAME.split()} | _OTHER_NAME | {"max": "maximum", "min": "minimum"}

# Each gets the parameters of the equation, the shape of its output, and its inputs.
_RULES: dict[str, Callable[..., Any]] = {
    "convert_element_type": lambda _, __, a: a,
    "integer_pow": lambda params, _, a: a ** params["y"],
    "reduce_sum": lambda params, _, a: a.sum(params["axes"]),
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


def in_numpy(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """`inputs` begin with the constants. An operation that is not known here raises `NotImplementedError`."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any) -> np.ndarray:
        if not isinstance(atom.aval.dtype, np.dtype):
            raise NotImplementedError("a random key")
        return np.asarray(atom.val if isinstance(atom, Literal) else values[atom]).astype(atom.aval.dtype)

    for equation in jaxpr.eqns:
        name, params, arrays = equation.primitive.name, equation.params, list(map(read, equation.invars))
        if name == "jit":
            outputs = in_numpy(params["jaxpr"].jaxpr, [*params["jaxpr"].consts, *arrays])
        elif name == "unstack":
            outputs = list(np.moveaxis(arrays[0], params["axis"], 0))
        elif name in _RULES:
            outputs = [_RULES[name](params, equation.outvars[0].aval.shape, *arrays)]
        elif name in _UFUNCS:
            outputs = [getattr(np, _UFUNCS[name])(*arrays)]
        else:
            raise NotImplementedError(name)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
