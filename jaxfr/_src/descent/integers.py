"""Descents among integers. `fun` sees only whole numbers, but its gradient there still points the way."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.descent.lane import Lane, Tolerance
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import select

STILL = 4  # ticks in which no integer moved, after which they are held


@dataclasses.dataclass(frozen=True)
class WithIntegers:
    """Every second descent first steps in all coordinates, rounded. All end with the integers held.

    The others hold them from the start, since rounded steps would undo the choice that a move made.
    """

    inner: Any

    def start(self, box: Box, x: jax.Array, alternate: jax.Array, held: None) -> Lane:
        lane = self.inner.start(box, box.rounded(x), alternate, box.integer & ~alternate)
        return lane._replace(private=(lane.private, jnp.int32(0)))

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lane, tolerance: Tolerance
    ) -> tuple[Tally, Lane]:
        box, (private, still) = objective.box, lanes.private
        tally, moved = self.inner.tick(objective, tally, lanes._replace(private=private), tolerance)
        still = jnp.where(jnp.any(box.integer & (moved.x != lanes.x), axis=1), 0, still + 1)
        holds = jnp.any(box.integer & ~lanes.held, axis=1) & (moved.done | (still >= STILL))
        anew = jax.vmap(lambda x: self.inner.start(box, x, jnp.zeros((), bool), box.integer))(moved.x)
        lanes = select(holds, anew._replace(value=moved.value), moved)
        return tally, lanes._replace(private=(lanes.private, still))
