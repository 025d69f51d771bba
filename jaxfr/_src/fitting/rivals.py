"""Which other minima fit about as well as the best, and are not the same curve in other terms."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, anywhere, finite_or, namespace, when
from jaxfr._src.fitting.probes import Prober
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.layout import as_rows, is_coordinate
from jaxfr._src.results.remarks import Remark
from jaxfr._src.results.result import Result
from jaxfr._src.trees import is_staged, is_traced

AS_GOOD = 6  # units of χ²: a likelihood ratio of 20
ALLOWED_ERRORS = 3  # standard errors within which a minimum is one that the errors allow for
SAME = 1e-3  # units of χ² between two curves that count as one: far more than two descents differ by
ROUNDINGS = 16  # of each parameter, by which two copies of an exact fit may differ


def as_good(result: Result, box: Box, x: Array, stderr: Array, variance: Array) -> Array:
    """Which of the `minima` are about as low as x, and beyond its error bars."""
    assert result.minima is not None
    others = as_rows(result.minima.x, namespace(x))
    beyond = abs(box.apart(others, x)) > ALLOWED_ERRORS * stderr + np.finfo(x.dtype).eps ** 0.5 * box.scale
    return (result.minima.fun - result.fun <= AS_GOOD * variance) & beyond.any(-1)


def without_twins(prober: Prober, max_evals: Any, curves: list[Any], result: Result) -> Result:
    """Keep those `rivals` whose curve differs from the best fit's.

    Each of the `curves` gives a vector in units of the noise. The first that the model allows is taken.
    """
    if result.rivals is None or result.minima is None:
        return result
    # Under jit the question would leave a new vmap rule in each trace, so that `map` would compile again.
    if not is_staged() and not is_traced(possible := anywhere(result.rivals)) and not possible:
        return result
    points = [
        list(filter(is_coordinate, jax.tree.leaves(x))) for x in (result.x, result.minima.x, result.stderr)
    ]
    fit = result.rivals, *points, result.fun, result.dof, result.remarks, result.nfev
    budget = np.inf if max_evals is None else max_evals
    for curve in curves[:-1]:
        with contextlib.suppress(Exception):
            return dataclasses.replace(result, **prober.apply(_judged, curve, *fit, budget))
    return dataclasses.replace(result, **prober.apply(_judged, curves[-1], *fit, budget))


def _judged(curve: Callable[[Array], Array], runs: int, *given: Any) -> dict[str, Array]:
    rivals, x, others, stderr, fun, dof, remarks, nfev, budget = given
    x, stderr = (as_rows([leaf[None] for leaf in each], jnp) for each in (x, stderr))
    variance = 1 if dof is None else jnp.where(remarks[0] & Remark.CHI_SQUARED, 1, fun / jnp.maximum(dof, 1))
    rounding = finite_or((ROUNDINGS * np.finfo(x.dtype).eps * x / stderr) ** 2, 0).sum()
    after = nfev + runs + 1 + len(rivals)

    def compared() -> dict[str, Array]:
        points = jnp.concatenate([x, as_rows(others, jnp)])
        sizes = abs(jax.vmap(curve)(points))  # since the residuals of a twin may all change sign
        distances = finite_or((sizes[1:] - sizes[0]) ** 2, 0).sum(-1)
        return {"rivals": rivals & (distances > (SAME + rounding) * variance), "nfev": after}

    unjudged = {"rivals": rivals, "nfev": nfev + runs}
    wanted = rivals.any() & (after <= budget)
    if jax.sharding.get_abstract_mesh().explicit_axes:  # there JAX cannot give each member its own branch
        return when(wanted, lambda _: compared(), unjudged)
    return jax.lax.cond(wanted, compared, lambda: unjudged)  # whose program, unlike that one, is found again
