"""Random compositions, with loops and branches, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfr._src.compiler.batch import Function
from jaxfr._src.compiler.reading import coordinate_tangents
from tests.compiler.helpers import assert_as_xla, compiled

# Each keeps the shape, and the size within a few units, so that rounding does not grow.
STEPS = [
    lambda a, b: jnp.sin(a) * jnp.tanh(b),
    lambda a, b: jnp.exp(-a * a) - b / (2 + b * b),
    lambda a, b: a - jnp.mean(b * a) / 4,
    lambda a, b: a / (1 + jnp.sum(jnp.exp(-b * b), -1, keepdims=True)),
    lambda a, b: jnp.roll(a, 1, -1) / 2 + b[::-1] / 3,
    lambda a, b: jnp.cumsum(a, -1) / a.shape[-1] + jnp.cos(b),
    lambda a, b: jnp.where(a > 0.123, b, -a),
    lambda a, b: a.at[jnp.argmax(b.ravel()[:3])].set(0.5),
    lambda a, b: jnp.tanh((a[..., None] * jnp.cos(b)[..., None, :]).mean(-1)) + b / 2,
    lambda a, b: jnp.sort(a, 0) / 2 + b[jnp.argmin(a.ravel()[:3])] / 2,
    lambda a, b: a,
]


def program(rng, depth):
    """A function of two arrays of one shape, which gives another."""
    kind = rng.integers(8) if depth else -1
    if kind < 0:
        return STEPS[rng.integers(len(STEPS))]
    f, g, count = program(rng, depth - 1), program(rng, depth - 1), int(rng.choice([0, 1, 3, 19]))

    def turns(b):
        return (jnp.abs(b.ravel()[0]) * 3.7).astype(int) % 4

    def scanned(a, b):
        last, rows = lax.scan(
            lambda c, t: (f(c, b) / 2, g(b * t, c)), a, jnp.linspace(0, 1, count), reverse=count == 3
        )
        return last + rows.sum(0) / 19

    def screened(a, b):
        return (
            lax.map(lambda t: jnp.sum((g(b * t, b) - a) ** 2) / a.size, jnp.linspace(0, 1, 18)).min() / 4
            + f(a, b) / 2
        )

    def ragged(a, b):
        state = lax.while_loop(
            lambda s: s[0] < turns(b), lambda s: (s[0] + 1, g(s[2], b), f(s[1], a)), (0, a, b)
        )
        return (state[1] + state[2]) / 2

    def patched(a, b):
        return lax.fori_loop(
            0, turns(a) + len(a) - 3, lambda k, c: c.at[k].set(jnp.cos(c[k - 1] + f(a, b)[k])), b
        )

    return [
        lambda a, b: f(g(a, b), b),
        lambda a, b: f(b, g(b, a)) / 2 + g(a, a) / 2,
        lambda a, b: lax.cond(b.sum() > 0.123, f, lambda a, b: a, g(a, b), b),
        lambda a, b: lax.switch(turns(a) - 1, [f, g, jnp.minimum], a, b),
        scanned,
        screened,
        ragged,
        patched,
    ][kind]


def check_program(seed):
    rng = np.random.default_rng(seed)
    shape, batched = (
        [(5,), (23,), (3, 18), (17, 3)][seed % 4],
        [(True, True), (True, False), (False, True)][seed % 3],
    )
    given = [rng.normal(size=(11, *shape) if own else shape) for own in batched]
    assert_as_xla(program(rng, 2 + seed % 2), *given, batched=batched, roundings=1e5)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_program_gives_what_xla_does(seed):
    check_program(seed)


def test_a_long_chain_needs_no_deep_stack():
    def chain(x):
        for _ in range(1500):
            x = lax.add(lax.mul(x, 0.999), 1.0)
        return x

    x = np.random.default_rng(0).normal(size=(3, 20))
    np.testing.assert_allclose(compiled(chain, x), chain(x), 1e-12)


def test_a_loop_runs_only_for_the_members_and_branches_that_reach_it():
    def endless_below_zero(x):
        return lax.while_loop(lambda y: y < 100, lambda y: 2 * y, x)

    def function(x, shared):
        inner = lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 9, endless_below_zero(x)), (x, 0.0))[1]
        return inner + lax.cond(shared > 0, endless_below_zero, jnp.abs, shared)

    found = compiled(function, np.array([-1.0, 1.0, 3.0]), np.array(-2.0), batched=(True, False))
    assert found.tolist() == [2, 130, 194]


def test_what_the_members_share_in_a_scan_is_a_table():
    t = np.linspace(0, 1, 30)

    def screen(y, rates):
        return lax.map(lambda rate: jnp.sum((jnp.exp(-rate * t) - y) ** 2), rates)

    y, rates = np.random.default_rng(0).normal(size=(9, 30)), np.linspace(0, 5, 40)
    assert_as_xla(screen, y, rates, batched=(True, False))
    routine = Function(screen, y[0], rates).routine
    assert [len(routine.kernels(own)) for own in ((True, False), (True, True))] == [2, 1]


def test_a_jacobian_s_zeros_cost_nothing_and_meet_no_infinity():
    def columns(x):
        def function(x):
            return jnp.sqrt(x[0]) + x[1]

        return jax.vmap(lambda tangent: jax.jvp(function, (x,), (tangent,))[1])(
            coordinate_tangents(2, x.dtype)
        )

    assert compiled(columns, np.zeros((1, 2))).tolist() == [[np.inf, 1]]
