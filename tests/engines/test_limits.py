"""Calls that are too large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import bowl


def _huge_batch(wrap):
    centres = jax.ShapeDtypeStruct((10**9,), float) if wrap else np.broadcast_to(0.0, (10**9, 0))
    solve = jax.vmap(lambda centre: jaxfr.minimize(bowl, -1, 1, args=(centre.sum() if wrap else centre,)).x)
    return jax.eval_shape(solve, centres) if wrap else solve(centres)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: jaxfr.Memetic(lanes=10**9), "lanes can be at most 4,096"),
        (lambda: jaxfr.minimize(jnp.sum, 0, 1, stochastic=True, samples=10**9), "samples can be at most"),
        (lambda: jaxfr.least_squares(lambda x: x, np.zeros(10**5), 1), "at most 4,096 parameters"),
        (
            lambda: jaxfr.minimize(
                np.sum, np.zeros(10**6), 1, constraints=jaxfr.Constraint(lambda x: x, 0.5)
            ),
            "GB of memory",
        ),
        (lambda: _huge_batch(False), "too large for vmap. Use jaxfr.map"),
        (lambda: _huge_batch(True), "too large for vmap. Use jaxfr.map"),
    ],
)
def test_what_is_beyond_a_limit_is_refused(call, limit):
    with pytest.raises(ValueError, match=limit):
        call()
