"""Whole numbers under equalities."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfr


def test_an_assignment():
    costs = np.random.default_rng(1).integers(1, 30, (6, 6)).astype(float)
    once = jaxfr.Constraint(lambda x: jnp.append(x.sum(0), x.sum(1)), 1, 1)
    options = {"integrality": True, "constraints": once, "max_evals": 3000}
    result = jaxfr.minimize(lambda x: (costs * x).sum(), np.zeros((6, 6)), 1, **options)
    assert result.fun == costs[optimize.linear_sum_assignment(costs)].sum() and result.violation == 0
