"""A scout that reads off every coordinate's own profile in one pass.

All coordinates cross their ranges at once, each from its own random place and wrapping round.
The running sum of ∂f/∂xᵢ is then f's profile along xᵢ: exact where f is a sum of terms in one
coordinate each, and blurred by the others where it is not. Its lowest point is the lead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally

BATCH = 16
FIRST_CELLS, MOST_CELLS = 64, 1024  # each pass is twice as fine as the one before


class Sweep(NamedTuple):
    cells: jax.Array  # how many points this pass takes
    visited: jax.Array
    offset: jax.Array  # (n,): where each coordinate starts, as a fraction of its range
    height: jax.Array  # (n,): the running sum, which restarts at the wrap
    lowest: jax.Array  # (2, n): the lowest height before the wrap, and after it
    place: jax.Array  # (2, n): the fractions at which those lie


def start(x: jax.Array) -> Sweep:
    pair = jnp.zeros((2, len(x)), x.dtype)
    return Sweep(jnp.int32(FIRST_CELLS), jnp.int32(0), pair[0], pair[0], pair, pair)


def advance(
    objective: Objective, tally: Tally, sweep: Sweep, u: jax.Array
) -> tuple[Tally, Sweep, jax.Array, jax.Array]:
    """Take one batch, with n uniform numbers. Returns too whether the pass is over, and its lead."""
    begins, cell = sweep.visited == 0, 1 / sweep.cells.astype(u.dtype)
    offset = jnp.where(begins, u, sweep.offset)
    travelled = offset + (sweep.visited.astype(u.dtype) + jnp.arange(BATCH, dtype=u.dtype))[:, None] * cell
    tally, _, grads = objective.values_and_grads(tally, objective.box.at(travelled % 1))

    def integrate(carry: Any, row: Any) -> tuple[Any, None]:
        (height, lowest, place), (travelled, grad) = carry, row
        wrapped, fraction = travelled >= 1, travelled % 1
        height = jnp.where(wrapped & (fraction < cell), 0, height) + grad
        here = height - 0.5 * grad
        better = (here < lowest) & jnp.stack([~wrapped, wrapped])
        return (height, jnp.where(better, here, lowest), jnp.where(better, fraction, place)), None

    carry = jnp.where(begins, 0, sweep.height), jnp.where(begins, jnp.inf, sweep.lowest), sweep.place
    (height, lowest, place), _ = jax.lax.scan(integrate, carry, (travelled, grads))
    # The stretch after the wrap ends where the first began, which puts both on one level.
    lead = objective.box.at(jnp.where(lowest[0] + height < lowest[1], place[0], place[1]))
    over = sweep.visited + BATCH >= sweep.cells
    cells = jnp.where(over, jnp.minimum(2 * sweep.cells, MOST_CELLS), sweep.cells)
    return (
        tally,
        Sweep(cells, jnp.where(over, 0, sweep.visited + BATCH), offset, height, lowest, place),
        over,
        lead,
    )
