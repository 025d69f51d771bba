"""Small linear systems, one in each lane."""

import jax
import jax.numpy as jnp

ELIMINATED_UP_TO = (
    12  # unknowns: up to here, a call of the matrix library for each lane costs more than the sums
)


def solve_positive(matrix: jax.Array, b: jax.Array) -> jax.Array:
    """For a positive definite matrix, which needs no pivoting."""
    if len(b) > ELIMINATED_UP_TO:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), b)

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        pivot_row = rows[k] / rows[k, k]
        return jnp.where(jnp.arange(len(b))[:, None] == k, pivot_row, rows - rows[:, k, None] * pivot_row)

    return jax.lax.fori_loop(0, len(b), eliminate, jnp.concatenate([matrix, b[:, None]], axis=1))[:, -1]
