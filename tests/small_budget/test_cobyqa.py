"""Descents on values alone."""

import numpy as np

import jaxfr


def test_a_constrained_descent_on_values_alone_is_not_fooled_by_rounding_into_repeating_a_point():
    seen, centre = [], 2 * np.random.default_rng(1).normal(size=3)

    def fun(x):
        seen.append(np.array(x))
        return float(np.sum((x - centre) ** 2))

    ball = jaxfr.Constraint(lambda x: float(np.sum(x**2)), upper=2)
    jaxfr.minimize(fun, [-3] * 3, 3, x0=[1, -1, 0.5], solver=jaxfr.Local(), constraints=ball, max_evals=300)
    distances = abs(np.array(seen)[:, None] - seen).max(-1)
    assert len(seen) > 20 and distances[distances > 0].min() > 1e-14
