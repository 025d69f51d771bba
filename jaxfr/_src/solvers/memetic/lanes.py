"""The descents that are under way, each in a lane of its own."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import take
from jaxfr._src.descent import lane as descent
from jaxfr._src.descent.conjugate import fletcher_reeves, polak_ribiere
from jaxfr._src.descent.directions import BFGS, Conjugate, LimitedBFGS, Rule, dot
from jaxfr._src.descent.lane import Lane
from jaxfr._src.solvers.memetic import moves
from jaxfr._src.solvers.memetic.pool import Points, same_place

TICKS = 8  # the most trial points that a lane takes in one step
SMALL = 32  # up to this n, a dense inverse Hessian and log scales pay for themselves
# A descent ends when its steps gain this share of its gap to the best. A rough end may be no minimum.
OPENING, ROUGH, FINE = 1e-2, 1e-3, 1e-6
DIRECTIONS = ("quasi-newton", "fletcher-reeves", "polak-ribiere")


def rule_for(direction: str, n: int) -> Rule:
    if direction == "quasi-newton":
        return BFGS() if n <= SMALL else LimitedBFGS()
    return Conjugate(fletcher_reeves if direction == "fletcher-reeves" else polak_ribiere)


def start(objective: Objective, x: jax.Array, on_log_scale: jax.Array, memory: Any) -> Lane:
    log_range = jnp.where(on_log_scale[:, None], moves.log_range(objective.box), 0)
    return jax.vmap(descent.start)(x, log_range if objective.n <= SMALL else None, memory)


def ended_finely(lanes: Lane, lowest: jax.Array) -> jax.Array:
    return -dot(lanes.grad, lanes.step) <= FINE * (lanes.value - lowest)


def descend(
    objective: Objective,
    tally: Tally,
    rule: Rule,
    lanes: Lane,
    bar: jax.Array,
    minima: Points,
    opening: jax.Array,
    tolerance: Any,
) -> tuple[Tally, Lane]:
    """Tick until a lane finishes. `bar` is the value that each lane has to beat.

    The further a lane trails, the less precisely it descends. The leader goes to full precision.
    """
    box, best = objective.box, take(minima, slice(1))

    def goes_on(carry: Any) -> jax.Array:
        tally, lanes, ticks = carry
        return (ticks < TICKS) & ~jnp.any(lanes.done) & ~objective.reached_target(tally)

    def tick(carry: Any) -> Any:
        tally, lanes, ticks = carry
        trial = jax.vmap(descent.trial_point, (None, 0))(box, lanes)
        tally, values, grads = objective.values_and_grads(tally, trial)
        now = jnp.minimum(values, lanes.value)
        # Precision is for the minima that the user will see.
        share = jnp.where(opening, OPENING, jnp.where(now > minima.value[-1], ROUGH, FINE))
        behind = share.astype(now.dtype) * (now - tally.fun)
        enough = jnp.maximum(jnp.maximum(1e-2 * (now - bar), behind), tolerance)
        lanes = jax.vmap(lambda *lane: descent.advance(box, rule, *lane))(lanes, trial, values, grads, enough)
        arrived = same_place(box, lanes.x, best.x)[:, 0] & (lanes.value > best.value)
        tired = lanes.ticks >= jnp.where(lanes.value <= tally.fun, 10, 1) * (500 + 20 * objective.n)
        return tally, lanes._replace(done=lanes.done | arrived | tired), ticks + 1

    return jax.lax.while_loop(goes_on, tick, (tally, lanes, jnp.int32(0)))[:2]
