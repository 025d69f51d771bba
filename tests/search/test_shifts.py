"""What a search costs does not depend on the zero of fun."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr


def test_a_constant_does_not_change_the_cost_of_a_search():
    def cost(constant):
        def wells(x):
            return jnp.sum((x**2 - 1) ** 2 + x / 4) + constant

        return np.mean([jaxfr.minimize(wells, [-2, -2], 2, key=key).nfev for key in range(6)])

    with jax.enable_x64(False):
        costs = [cost(constant) for constant in (0.0, 0.3, 0.5, 0.7, 9.0)]
    assert max(costs) < 1.3 * min(costs)
