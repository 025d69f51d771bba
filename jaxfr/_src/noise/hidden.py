"""Noise that nobody declared. A NumPy function may draw its own, and its lowest value is then only luck."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxfr._src.calling.failures import holding_failures
from jaxfr._src.engines.host import Host
from jaxfr._src.evaluation import pointwise
from jaxfr._src.results.result import Result
from jaxfr._src.run.loop import MOST_EVALS, Inputs, Loop
from jaxfr._src.settings import SmallBudget
from jaxfr._src.trees import is_staged, is_traced

REPEATS = 16  # calls at the best point, if the first shows noise
AMPLE, LEAST = 100 * REPEATS, 50  # the budgets that can spare them all, and the first alone


def checked_for_noise(loop: Loop, inputs: Inputs, solve: Callable[[Inputs], Result]) -> Result:
    """`solve(inputs)`. If a repeated call gives another value, `fun` comes from fresh ones."""
    model = loop.model
    is_plain = not (is_staged() or is_traced(inputs))
    if not (model.on_host and is_plain) or inputs.max_evals < LEAST:
        return solve(inputs)
    repeats = REPEATS if inputs.max_evals >= AMPLE else 1
    kept = np.int32(repeats * (inputs.max_evals < MOST_EVALS))
    try:
        result = solve(inputs._replace(max_evals=inputs.max_evals - kept))
    except SmallBudget:  # the solver's first step needs those calls
        return solve(inputs)
    if not np.isfinite(best := float(result.fun)):
        return result
    objective, x = Host(loop).begin(inputs)[0].call.objective, model.layout.flatten(result.x, np)

    def value() -> float:
        with holding_failures(model.on_host) as raise_failure:
            found = objective.at(pointwise.whole, x)[1]
            raise_failure()
        return found

    fresh, changes = [value()], {}
    if abs(fresh[0] - best) > np.finfo(x.dtype).eps ** 0.5 * abs(best):
        fresh += [value() for _ in range(repeats - 1)]
        stderr = np.std(fresh, ddof=1) / repeats**0.5 if repeats > 1 else None
        changes = {"fun": np.mean(fresh), "fun_stderr": stderr, "noisy": np.True_}
    changes["nfev"] = np.asarray(result.nfev) + np.int32(len(fresh))
    return dataclasses.replace(result, **jax.device_put(changes))
