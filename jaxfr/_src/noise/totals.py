"""One result from the stages of a run on many draws."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import Array
from jaxfr._src.results.result import Result
from jaxfr._src.run.loop import MOST_EVALS
from jaxfr._src.solver import Status

_SUMMED = "nit", "nfev", "njev", "bad_grads"
_OF_THE_SEARCH = "history", "population", "population_fun", "confirmations", "local", "unscanned", "scanned"


@jax.jit
def in_calls(result: Result, draws: int, probes: int, search: Result | None) -> Result:
    """The result with each point counted as so many calls, and with what the `search` before it did.

    Its `probes` were single calls, which the search has counted already.
    """

    def calls(points: Array) -> Array:
        return draws * jnp.minimum(points, MOST_EVALS // draws)

    history = result.history._replace(nfev=calls(result.history.nfev), njev=calls(result.history.njev))
    nfev = calls(result.nfev - probes) + probes * (search is None)
    result = dataclasses.replace(result, nfev=nfev, njev=calls(result.njev), history=history)
    if search is None:
        return result
    stopped = (search.status == Status.CALLBACK) | (search.status == Status.MAX_SECONDS)
    unfinished = (search.status == Status.TARGET) | (search.status == Status.MAX_ITER)
    decides = stopped | ((result.status == Status.CONVERGED) & unfinished)
    return dataclasses.replace(
        result,
        **{name: getattr(search, name) + getattr(result, name) for name in _SUMMED},
        **{name: getattr(search, name) for name in _OF_THE_SEARCH},
        status=jnp.where(decides, search.status, result.status),
        success=jnp.where(decides, search.success, result.success),
        minima=search.minima and result.minima,
    )
