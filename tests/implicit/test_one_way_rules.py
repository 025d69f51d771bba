"""The derivative of a minimiser, where fun can be differentiated in only one mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import QUICK


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (reverse_only(x),) * 2, lambda y, cotangent: (y * cotangent,))


@jax.custom_vjp
def once_only(x):
    """Its rule has no derivative of its own."""
    return host_exp(x)


def host_exp(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


once_only.defvjp(lambda x: (host_exp(x), x), lambda x, cotangent: (host_exp(x) * cotangent,))


def forward_only(x):
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, jnp.exp(s[1])), (0, x))[1]


@pytest.mark.parametrize(
    ("exp", "mode"),
    [
        (reverse_only, jax.jacrev),
        (reverse_only, jax.jacfwd),
        (once_only, jax.jacrev),
        (forward_only, jax.jacrev),
    ],
)
def test_x_fun_and_aux_follow_the_data_and_a_bound(exp, mode):
    def fun(x, theta):
        return exp(x[0] + x[1]) - theta * x[0] - 9 * x[1], (exp(x[0]) * theta, x > 0)

    def solve(inputs):
        theta, wall = inputs
        upper = jnp.stack([2.0, wall])
        result = jaxfr.minimize(fun, -2, upper, x0=[0, 1], args=(theta,), has_aux=True, solver=QUICK)
        return jnp.stack([*result.x, result.fun, result.aux[0]])

    def exact(inputs):
        theta, wall = inputs
        x = jnp.stack([jnp.log(theta) - wall, wall])
        return jnp.stack([*x, theta - theta * x[0] - 9 * wall, jnp.exp(x[0]) * theta])

    at = jnp.array([2.0, 0.5])
    np.testing.assert_allclose(jax.jit(mode(solve))(at), jax.jacfwd(exact)(at), atol=2e-3)


def test_the_check_needs_no_forward_rule():
    def fun(x):
        return reverse_only(x) - 2 * x

    assert jaxfr.check_derivative(fun, -2, 2, jaxfr.minimize(fun, -2, 2, solver=QUICK)).regular
