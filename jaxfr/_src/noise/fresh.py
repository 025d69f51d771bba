"""The value to report. One that has been minimised is biased low, so it comes from draws that were not."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, finite_or, when
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS, Data
from jaxfr._src.noise.draws import FRESH, Draws, mean, standard_error
from jaxfr._src.results.result import Result
from jaxfr._src.solver import Status


@functools.lru_cache(CACHED_FUNCTIONS)
def with_fresh_value(draws: Draws) -> Callable[[Result, Data, Array, Array], Result]:
    return jax.jit(functools.partial(_with_fresh_value, draws))


def _with_fresh_value(draws: Draws, result: Result, data: Data, words: Array, due: Array) -> Result:
    """`fun`, `aux` and `fun_stderr` from new draws at x, if they are `due`. Derivatives are kept."""
    x, data, old = jax.lax.stop_gradient(
        (draws.model.layout.flatten(result.x), data, (result.fun, result.aux))
    )

    def draw(_: Any) -> Any:
        each = draws.each(x, data, words, FRESH)
        value, parts = mean(*each)
        return finite_or(value, np.inf), parts.aux, standard_error(*each)

    due = due & (result.status != Status.BAD_INPUT) & (old[0] < np.inf)
    *new, stderr = when(due, draw, (*old, jnp.full_like(result.fun, np.nan)))
    fun, aux = jax.tree.map(_moving_as, tuple(new), (result.fun, result.aux))
    nfev, failed = result.nfev + draws.count * due.astype(np.int32), due & (fun == np.inf)
    history = result.history._replace(
        nfev=result.history.nfev.at[-1].set(nfev),
        njev=result.history.njev.at[-1].set(result.njev),
        fun=result.history.fun.at[-1].set(jnp.where(result.status == Status.INFEASIBLE, np.inf, new[0])),
    )
    return dataclasses.replace(
        result,
        fun=fun,
        aux=aux,
        fun_stderr=stderr if draws.count == 1 else finite_or(stderr, np.inf),
        nfev=nfev,
        history=history,
        success=result.success & ~failed,
        status=jnp.where(failed, np.int32(Status.NO_FINITE_VALUE), result.status),
    )


def _moving_as(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return value + finite_or(other - jax.lax.stop_gradient(other), 0)
