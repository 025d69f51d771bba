"""Errors in x. A curve that is steep enough passes near every point, so a fit has two stages.

The search weighs each curve by its likelihood, in which a point's variance counts against it. The best is
then polished by the points' orthogonal distances, as in ODRPACK, which give a line Deming's slope.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import constant, finite_or
from jaxfr._src.fitting.observations import Observations
from jaxfr._src.problem.layout import is_coordinate
from jaxfr._src.results.result import Result
from jaxfr._src.search.local import Local
from jaxfr._src.settings import SmallBudget
from jaxfr._src.solver import Status, trait
from jaxfr._src.trees import is_traced

STEPS = 10  # towards each point's foot on the curve: secants need about five
SHORTEST, LONGEST = 0.05, 4  # of the step that the tangent asks for
SETTLED_POWER = 0.3  # of eps: a shorter step, in units of x_sigma, says nothing of the curvature
POLISH_SHARE = 4  # one part in so many of a budget is kept for the polish
_OF_THE_SEARCH = "starts", "target", "progress", "callback", "max_seconds", "checkpoint"

# From the predictors' shifts: each set's residuals, and for each predictor, their spreads by its errors.
Linear = Callable[[list[jax.Array]], tuple[list[jax.Array], list[list[jax.Array]]]]


def by_likelihood(data: Observations, errors: list[jax.Array], spreads: list[list[jax.Array]]) -> list[Any]:
    """Residuals whose sum of squares has the likelihood's minimum, for noise of any overall size."""
    variances = [1 + sum(each[i] ** 2 for each in spreads) for i in range(len(errors))]
    mean = sum(jnp.log(variance).sum() for variance in variances) / data.count
    return [e * jnp.sqrt(jnp.exp(mean) / variance) for e, variance in zip(errors, variances, strict=True)]


def by_distance(data: Observations, linear: Linear, dtype: Any) -> list[jax.Array]:
    """Each point's signed distance from the curve, in units of its errors.

    A predictor that several points share cannot move for each, and counts to first order.
    """
    sets, owners = range(len(data.sets)), [None if foot is None else foot[0] for foot in data.feet]

    def at(moves: list[jax.Array]) -> tuple[list[Any], list[Any], list[Any]]:
        """The distances to the tangents, the steps to their feet, and the squared distances to the curve."""
        shifts = [
            0 * sigma if foot is None else sigma * jnp.expand_dims(move, foot[1])
            for sigma, foot, move in zip(data.x_sigma, data.feet, moves, strict=True)
        ]
        errors, spreads = linear([shift.astype(dtype) for shift in shifts])
        own = [[k for k, owner in enumerate(owners) if owner == i] for i in sets]
        gaps = [errors[i] - sum(spreads[k][i] * moves[k] for k in own[i]) for i in sets]
        variances = [1 + sum(each[i] ** 2 for each in spreads) for i in sets]
        steps = [
            0 * moves[k] if i is None else -spreads[k][i] * gaps[i] / variances[i] - moves[k]
            for k, i in enumerate(owners)
        ]
        squares = [errors[i] ** 2 + sum(moves[k] ** 2 for k in own[i]) for i in sets]
        return [gaps[i] / jnp.sqrt(variances[i]) for i in sets], steps, squares

    def per_predictor(of_sets: list[Any]) -> list[Any]:
        return [np.False_ if i is None else of_sets[i] for i in owners]

    def products(a: list[Any], b: list[Any]) -> list[Any]:
        return [sum(p * q for p, q, owner in zip(a, b, owners, strict=True) if owner == i) for i in sets]

    def nearer(state: Any, row: None) -> tuple[Any, None]:
        """Each point takes a share of its step, which secants choose, unless that leads further off."""
        moves, steps, squares, shares = state
        tried = [m + share * step for m, share, step in zip(moves, per_predictor(shares), steps, strict=True)]
        _, new_steps, new_squares = constant(at(tried))
        taken = [new < old for new, old in zip(new_squares, squares, strict=True)]
        shares = [
            _next_share(*each)
            for each in zip(shares, products(steps, steps), products(steps, new_steps), strict=True)
        ]
        moves, steps = (
            list(map(jnp.where, per_predictor(taken), *pair)) for pair in ((tried, moves), (new_steps, steps))
        )
        return (moves, steps, list(map(jnp.where, taken, new_squares, squares)), shares), None

    zeros = [jnp.zeros(() if i is None else np.shape(data.sets[i].ydata), dtype) for i in owners]
    ones = [jnp.ones(np.shape(one.ydata), dtype) for one in data.sets]
    first = zeros, zeros, [np.inf * one for one in ones], ones
    kinds = jax.eval_shape(nearer, first, None)[0]
    first = jax.tree.map(lambda leaf, kind: leaf.astype(kind.dtype), first, kinds)
    moves, _, _, shares = constant(jax.lax.scan(nearer, first, length=STEPS)[0])
    # The feet move with the parameters and the data, which matters to second derivatives.
    drifts = [step - constant(step) for step in at(moves)[1]]
    return at([m + share * d for m, share, d in zip(moves, per_predictor(shares), drifts, strict=True)])[0]


def _next_share(share: jax.Array, before: Any, overlap: Any) -> jax.Array:
    by_secant = finite_or(share * before / (before - overlap), SHORTEST)
    by_secant = jnp.clip(jnp.where(by_secant > 0, by_secant, LONGEST), SHORTEST, LONGEST)
    return jnp.where(before > np.finfo(share.dtype).eps ** (2 * SETTLED_POWER), by_secant, share)


def in_two_stages(fit: Callable[[bool, dict[str, Any]], Result], given: dict[str, Any]) -> Result:
    """`fit(is_polish, options)` for the search, and again from its best point."""
    if trait(given.get("solver"), "local"):
        return fit(True, given)
    budget = given.get("max_evals")
    try:
        rough = fit(False, given | {"max_evals": _all_but_the_polish(budget)})
        spent = rough.nfev if is_traced(rough.nfev) else int(rough.nfev)
        rest = {name: value for name, value in given.items() if name not in _OF_THE_SEARCH}
        left = None if budget is None else budget - spent
        # A search that failed has an x of NaN, which no fit takes as a guess.
        guess = jax.tree.map(lambda a: finite_or(a, 0) if is_coordinate(a) else a, constant(rough.x))
        polished = fit(True, rest | {"solver": Local(), "x0": guess, "max_evals": left})
    except SmallBudget as error:
        raise SmallBudget(int(given["max_evals"]), POLISH_SHARE * error.least) from None
    fields = [{name: getattr(each, name) for name in _JOINED} for each in (rough, polished)]
    same = {name: getattr(rough, name) for name in _SEARCH_ALONE}
    minima = rough.minima and rough.minima._replace(x=None)
    found = _joined(*fields, (rough.history, rough.population_fun, minima))
    if rough.minima:
        found["minima"] = found["minima"]._replace(
            x=jax.tree.map(_led_by, rough.minima.x, constant(polished.x))
        )
    return dataclasses.replace(polished, **same, **found)


_JOINED = "fun", "success", "status", "nit", "nfev", "njev", "bad_grads"
_SEARCH_ALONE = "population", "confirmations", "unscanned", "scanned", "local", "rivals"


def _all_but_the_polish(budget: Any) -> Any:
    is_limited = budget is not None and (is_traced(budget) or budget < np.inf)
    return budget - budget // POLISH_SHARE if is_limited else budget


def _led_by(rows: Any, first: Any) -> Any:
    return jnp.asarray(rows).at[0].set(first) if hasattr(rows, "shape") else rows


@jax.jit
def _joined(rough: dict[str, Any], polished: dict[str, Any], path: Any) -> dict[str, Any]:
    """The search's values are scaled, so that its best is the polished one."""
    (history, population_fun, minima), fun = constant(path), constant(polished["fun"])
    best = constant(rough["fun"])

    def scaled(values: jax.Array) -> jax.Array:
        return jnp.where(values == best, fun, values * jnp.where(fun / best > 0, fun / best, 1))

    decides = (rough["status"] != Status.CONVERGED) & (polished["status"] == Status.CONVERGED)
    return {
        **{name: rough[name] + polished[name] for name in _JOINED[3:]},
        **{name: jnp.where(decides, rough[name], polished[name]) for name in _JOINED[1:3]},
        "history": history._replace(fun=scaled(history.fun)),
        "population_fun": scaled(population_fun),
        "minima": minima and minima._replace(fun=scaled(minima.fun)),
    }
