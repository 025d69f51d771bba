"""Noise is averaged, and noticed, without being asked for."""

import jax
import numpy as np
import pytest

import jaxfr
from tests.helpers import bowl


def test_a_stochastic_function_is_averaged_without_being_asked():
    def shaken(x, key):
        return bowl(x, 1 + jax.random.normal(key, x.shape))

    result, one = (jaxfr.minimize(shaken, [-9, -9], 9, stochastic=True, samples=m) for m in (None, 1))
    assert abs(result.x - 1).max() < 0.2 and abs(result.fun - 2) < 3 * result.fun_stderr
    assert np.isnan(one.fun_stderr) and "one draw" in one.message


def test_noise_that_nobody_declared_is_noticed():
    rng, calls = np.random.default_rng(0), []

    def simulate(x):
        calls.append(float(x))
        return 5 + calls[-1] ** 2 + rng.normal()

    result = jaxfr.minimize(simulate, -2, 2, max_evals=1600)
    assert result.noisy and "noisy" in result.message and result.nfev == len(calls) <= 1600
    assert abs(result.fun - 5 - result.x**2) < 4 * result.fun_stderr < 2


@pytest.mark.parametrize("constraints", [(), jaxfr.Constraint(lambda x: x, lower=1)])
def test_a_small_budget_spares_one_call_to_notice_it(constraints):
    rng, values = np.random.default_rng(0), []

    def simulate(x):
        values.append(5 + float(x) ** 2 + rng.normal())
        return values[-1]

    result = jaxfr.minimize(simulate, -2, 2, max_evals=60, constraints=constraints)
    assert result.noisy and "noisy" in result.message and result.nfev == len(values) <= 60
    assert result.fun == values[-1]
