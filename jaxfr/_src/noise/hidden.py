"""Noise that nobody declared. A NumPy function may draw its own, and its lowest value is then only luck."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxfr._src.calling.failures import holding_failures
from jaxfr._src.engines.host import Host
from jaxfr._src.results.result import Result
from jaxfr._src.run.loop import MOST_EVALS, Inputs, Loop
from jaxfr._src.trees import is_staged, is_traced

REPEATS = 16  # calls at the best point, if the first shows noise
BUDGET_SHARE = 0.01  # the most of a budget that is kept for them


def checked_for_noise(loop: Loop, inputs: Inputs, solve: Callable[[Inputs], Result]) -> Result:
    """`solve(inputs)`. If a repeated call gives another value, `fun` is the mean of fresh ones."""
    model = loop.model
    is_plain = not (is_staged() or is_traced(inputs))
    if not (model.on_host and is_plain) or model.constrained or inputs.max_evals * BUDGET_SHARE < REPEATS:
        return solve(inputs)
    kept = np.int32(REPEATS * (inputs.max_evals < MOST_EVALS))
    result = solve(inputs._replace(max_evals=inputs.max_evals - kept))
    if not np.isfinite(best := float(result.fun)):
        return result
    objective, x = Host(loop).begin(inputs)[0].call.objective, model.layout.flatten(result.x, np)

    def values(count: int) -> np.ndarray:
        with holding_failures(model.on_host) as raise_failure:
            found = objective.values(objective.new_tally(), np.tile(x, (count, 1)))[1]
            raise_failure()
        return found

    fresh, changes = values(1), {}
    if abs(fresh[0] - best) > np.finfo(x.dtype).eps ** 0.5 * abs(best):
        fresh = np.append(fresh, values(REPEATS - 1))
        changes = {"fun": fresh.mean(), "fun_stderr": fresh.std(ddof=1) / REPEATS**0.5, "noisy": np.True_}
    changes["nfev"] = np.asarray(result.nfev) + np.int32(len(fresh))
    return dataclasses.replace(result, **jax.device_put(changes))
