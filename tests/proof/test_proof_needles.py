"""A proof holds for what JAX computes: each function hides a needle that exact arithmetic would not show."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfr


def _bump(x, at):
    return jnp.exp(-1e7 * (x - at) ** 2)


def _flag(x, at, info):
    """Each is true at the needle, and for exact numbers nowhere."""
    near = 1e7 * (x - at) ** 2
    return {
        "overflow": jnp.isinf(jnp.exp(np.log(float(info.max)) + 1 - near)),
        "zero times overflow": jnp.isnan(0 * jnp.exp(np.log(float(info.max)) + 1 - near)),
        "underflow": jnp.exp(np.log(float(info.tiny)) - 50 + near) == 0,
        "absorption": 1 + (near + float(info.eps) / 8) <= 1,
        "a sum": jnp.sum(jnp.array([1, 0, 0]) + jnp.array([0, 1, 1]) * (near + float(info.eps) / 16)) <= 1,
        "a floor": jnp.floor(1 - (near + float(info.eps) / 16)) >= 1,
    }


def _step(x, at, info):
    """Each is 1 at the needle in float32, although nothing is compared, and far less for exact numbers."""
    bump, eps, most = _bump(x, at), float(info.eps), np.log(float(info.max))
    large = 8 / eps + 0 * x
    return {
        "overflow alone": jnp.tanh(jnp.exp(jnp.log(jnp.exp((most + 1) * bump)) - 2 * most + 1e-3 * x) ** 0.5),
        "underflow alone": 1 - jnp.minimum(jnp.exp(-(most + 30) * bump) ** (1 / most) * 10, 1),
        "cancellation": bump - ((large + bump) - large),
    }


KINDS = {
    **{
        name: lambda x, at, info, name=name: -50 * _flag(x, at, info)[name]
        for name in ("overflow", "zero times overflow", "underflow", "absorption", "a sum", "a floor")
    },
    "a masked root": lambda x, at, _: (x > 4.5) * jnp.sqrt(x - 4.5) - 50 * _bump(x, at),
    "a masked logarithm": lambda x, at, _: jnp.log(x - 4) * (x > 4.5).astype(x.dtype) - 50 * _bump(x, at),
    **{
        name: lambda x, at, info, name=name: -50 * _step(x, at, info)[name]
        for name in ("overflow alone", "underflow alone", "cancellation")
    },
}


def _assert_sound(fun, at, *args):
    lowest = min(
        float(run(jnp.asarray(at), *args)) for run in (fun, lambda x, *a: jax.jit(lambda x: fun(x, *a))(x))
    )
    lowest = lowest if lowest < 0 else float(jax.jit(lambda x: fun(x, *args))(jnp.asarray(at)))
    assert lowest < -10
    assert jaxfr.prove(fun, -5, 5, args=args, max_seconds=3).lower_bound <= lowest


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(len(KINDS)), ids=list(KINDS))
def test_needles_behind_masks_and_comparisons(seed, dtype):
    kind, at = list(KINDS.values())[seed], float(np.float32(np.random.default_rng(seed).uniform(-4, 4)))
    with jax.enable_x64(dtype == np.float64):
        _assert_sound(lambda x: x**2 + kind(x, at, np.finfo(dtype)), at)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("depth", "given"),
    [
        (lambda n: n.prod() / 2e8, np.array([80_000, 125_000])),
        (lambda a: np.ptp(a), np.array([2e9, 2e9 + 50])),
        (lambda column: 25 * column.var(), pd.Series([-1.0, 1.0])),
    ],
)
def test_needles_behind_args_that_jax_would_narrow(depth, given):
    with jax.enable_x64(False):
        _assert_sound(lambda x, given: x**2 - depth(given) * _bump(x, 2.5), 2.5, given)


def test_nothing_is_proved_if_a_tracer_s_error_was_caught():
    def fun(x):
        try:
            return -50.0 if float(x) == 2.5 else x**2
        except TypeError:
            return x**2

    proof = jaxfr.prove(fun, -5, 5)
    assert not proof.proved and proof.lower_bound == -np.inf


def test_rounding_may_make_a_whole_number_feasible():
    with jax.enable_x64(False):
        meets = jaxfr.Constraint(
            lambda n: jnp.where(0.3 * n == 30, 0.0, 1.0) * jnp.where(0.7 * n == 70, 0.0, 1.0), upper=0
        )
        assert meets.fun(jnp.float32(100)) == 0
        assert jaxfr.prove(lambda n: n, 1, 500, integrality=True, constraints=meets).lower_bound <= 100


def test_a_constraint_s_tolerance_can_be_used_up():
    proof = jaxfr.prove(
        lambda x: 3 * x, 0, 9, constraints=jaxfr.Constraint(lambda x: x, lower=2, tolerance=0.1)
    )
    assert proof.proved and proof.fun == pytest.approx(5.7, rel=1e-4)
