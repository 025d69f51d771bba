"""The parameters in which a fit's errors are linear, from its code. A probe at one point could be wrong."""

import functools

import jax
import numpy as np

from jaxfr._src.compiler.dependence import dependence
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.jaxprs import abstract


def linear_parameters(objective: Objective) -> np.ndarray:
    """The indices of a set whose columns change with none of them. It raises `Unreadable`."""
    given = jax.tree.map(abstract, (objective.box.lower, objective.box, objective.data))
    changes = dependence(functools.partial(_columns, objective), *given)
    chosen: list[int] = []
    for k in range(objective.n):  # of two that multiply each other, the earlier is more often the whole's
        if not (changes | changes.T)[k, [*chosen, k]].any():
            chosen.append(k)
    return np.array(chosen, int)


def _columns(objective: Objective, x: jax.Array, box: object, data: object) -> jax.Array:
    return pointwise.traced_once(pointwise.errors, objective.model)(box, data, None, x).derivatives.columns
