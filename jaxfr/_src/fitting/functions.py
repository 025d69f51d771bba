"""Declaring the user's residual, nll, prior or model, and checking what comes back."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.calling.user import UserFunction
from jaxfr._src.fitting.losses import real_vector
from jaxfr._src.trees import PyTree, is_numeric


def declared(name: str, function: Any, given: Mapping[str, Any], *first: Any, **more: Any) -> UserFunction:
    """Its arguments are the `first`, and then the `args` among the options that were `given`."""
    args = args if isinstance(args := given.get("args", ()), tuple) else (args,)
    stochastic = bool(given.get("stochastic"))
    return UserFunction(name, function, (*first, *args), floats=True, stochastic=stochastic, **more)


def call_model(model: Callable[..., Any], x: PyTree, /, *data: Any, **noise: Any) -> Any:
    """Call a model as SciPy does for a vector, as lmfit does for a dict, or else with x whole."""
    if isinstance(x, dict):
        return model(*data, **x, **noise)
    spread = isinstance(x, tuple | list | jax.Array | np.ndarray)
    return model(data[0], *(x if spread else [x]), *data[1:], **noise)


def arrays(name: str, output: Any, has_aux: bool) -> tuple[PyTree, PyTree]:
    """A pytree of arrays, and aux."""
    output, aux = with_aux(output, has_aux)
    leaves = jax.tree.leaves(output)
    if not all(map(is_numeric, leaves)) or not sum(map(np.size, leaves)):
        raise TypeError(f"{name} must return an array of numbers, or a pytree of them; got {output!r}.")
    return jax.tree.map(jnp.asarray, output), aux


def deviations(prior: Any, x: PyTree) -> jax.Array:
    return real_vector(arrays("prior", prior(x), False)[0])


def with_aux(output: Any, has_aux: bool) -> tuple[Any, PyTree]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, the function must return a pair: (output, aux).")
    return tuple(output) if has_aux else (output, None)
