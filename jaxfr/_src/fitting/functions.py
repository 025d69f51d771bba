"""Calling the user's residual, nll, prior or model, and checking what comes back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.untraceable import called
from jaxfr._src.fitting.losses import real_vector
from jaxfr._src.problem.data import DATES, call_with_floats, has_dates
from jaxfr._src.trees import PyTree, is_numeric


def output(
    name: str, has_aux: bool, function: Callable[..., Any], x: PyTree, /, *args: Any, **noise: Any
) -> tuple[PyTree, PyTree]:
    """A pytree of arrays, and aux."""
    found = call_with_floats(lambda x, args: called(name, function, x, *args, **noise), x, args)
    found, aux = with_aux(found, has_aux)
    leaves = jax.tree.leaves(found)
    if not all(map(is_numeric, leaves)) or not sum(map(np.size, leaves)):
        raise TypeError(f"{name} must return an array of numbers, or a pytree of them; got {found!r}.")
    return jax.tree.map(jnp.asarray, found), aux


def deviations(prior: Any, x: PyTree) -> jax.Array:
    return real_vector(output("prior", False, prior, x)[0])


def with_aux(found: Any, has_aux: bool) -> tuple[Any, PyTree]:
    if has_aux and not (isinstance(found, tuple | list) and len(found) == 2):
        raise TypeError("With has_aux=True, the function must return a pair: (output, aux).")
    return tuple(found) if has_aux else (found, None)


def predict(model: Callable[..., Any], x: PyTree, xdata: PyTree, /, *args: Any, **noise: Any) -> Any:
    """Call a model as SciPy does for a vector, as lmfit does for a dict, or else with x whole."""

    def call(model: Callable[..., Any], x: PyTree, *data: Any, **noise: Any) -> Any:
        if isinstance(x, dict):
            return model(*data, **x, **noise)
        spread = isinstance(x, tuple | list | jax.Array | np.ndarray)
        return model(data[0], *(x if spread else [x]), *data[1:], **noise)

    try:
        return call_with_floats(
            lambda x, data: called("model", model, x, *data, how=call, **noise), x, (xdata, *args)
        )
    except Exception as error:
        if any(map(has_dates, jax.tree.leaves(xdata))):  # not refused sooner, since a model may convert them
            raise TypeError(DATES.format("xdata")) from error
        raise
