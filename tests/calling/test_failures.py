"""What the user is told when fun raises, or when float32 cannot hold the input."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfr
from tests.helpers import bowl


class March:
    """Evaluates x = 0, 1, 2 and so on, one a step."""

    def evals(self, objective, state):
        return 1

    def init(self, objective, key):
        return jaxfr.State(objective.new_tally(), jnp.full((1, 1), -1.0), jnp.full(1, jnp.inf))

    def step(self, objective, state, key):
        tally, values = objective.values(state.tally, state.population + 1)
        return jaxfr.State(tally, state.population + 1, values)


def compiled(x, limit):
    return -eqx.error_if(x, x > limit, "too far")


def in_numpy(x, limit):
    if x > limit:
        raise KeyError("too far")
    return -x


@pytest.mark.parametrize("fun", [compiled, jaxfr.scipy.from_numpy(in_numpy)])
def test_an_error_in_fun_gains_the_best_point_and_the_cure(fun):
    solver = March()
    for limit, words in [(7.5, r"x = 7\.0, where fun = -7\.0"), (3.5, r"x = 3\.0"), (-1.0, "before a step")]:
        with pytest.raises(Exception, match="too far") as caught:
            jaxfr.minimize(fun, 0, 99, args=(limit,), solver=solver)
        assert re.search(f"{words}.*throw=False", caught.value.__notes__[-1])


TIMES = 1.75e9 + np.arange(30.0)


@pytest.mark.parametrize(
    ("fun", "lower", "upper", "args", "named"),
    [
        (bowl, [0, 1.75e9], [1, 1.75e9 + 60], 0.0, r"bounds of x\[1\]"),
        (bowl, 1, 1 + 1e-9, 0.0, "bounds of x"),
        (bowl, 0, 1, TIMES, r"args\[0\]"),
        (bowl, 0, 1, pd.Series(TIMES.astype(int)), r"args\[0\]"),
        (lambda x, d: bowl(x, d["t"]), 0, 1, {"t": np.c_[TIMES, np.arange(30)]}, r"args\[0\]\['t'\]"),
        (lambda x: bowl(x, TIMES), 0, 1, (), r"shape \(30,\) that fun closes over"),
    ],
)
def test_float32_warns_of_what_it_loses(fun, lower, upper, args, named, recwarn):
    jaxfr.Objective.of(fun, lower, upper, args=args)
    assert not recwarn
    for _ in range(2):
        with jax.enable_x64(False), pytest.warns(UserWarning, match=f"{named}.*float64.*centre") as caught:
            jaxfr.Objective.of(fun, lower, upper, args=args)
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "data",
    [
        TIMES - TIMES[0],
        np.full(3, 2.1e11),
        np.array([0.3, 0.1 + 0.2]),
        np.array([np.nan, 1, np.inf]),
        np.empty(0),
    ],
)
def test_float32_is_silent_about_what_it_holds(data, recwarn):
    with jax.enable_x64(False):
        jaxfr.Objective.of(lambda x, d: bowl(x[0], d) + bowl(x[0], data), [1e9, 5], [2e9, 5], args=data)
    assert not recwarn
