"""One call of the function, with no derivative, and all that it returns."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import Array, finite_or
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem import feasibility
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.parts import Parts


def call_at(objective: Objective, tally: Tally, x: Array) -> tuple[Tally, Array, Any, Parts]:
    """The score at one flat point, what the tally keeps of it, and its parts."""
    score, kept, parts = objective.at(_with_parts, x)
    return noted(tally, x, score, kept, nfev=1), score, kept, parts


def noted(tally: Tally, x: Array, score: Array, kept: Any, nfev: int) -> Tally:
    return tally.add(x[None], score[None], jax.tree.map(lambda leaf: leaf[None], kept), nfev, 0)


def _with_parts(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> tuple[jax.Array, Any, Parts]:
    total, parts = model.with_parts(x, data, key)
    score, kept = feasibility.rank(total, parts) if parts.constraints else (total, parts.aux)
    return finite_or(score, jnp.inf), kept, parts
