"""A problem through each family of jax.numpy, jax.lax and jax.scipy: solved and differentiated.

Each family is a rising function g. Σ(g(xᵢ) − g(θᵢ))² is least at x = θ, so dx/dθ is the identity.
Compiling the solver is the cost, so several families share one problem, with a coordinate each.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, ndimage, signal, special, stats

import jaxfr
from tests.helpers import MULTISTART

GRID = np.linspace(0, 2, 9)
MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])


def searching(x):
    steps = jnp.searchsorted(GRID, x) - jnp.digitize(x, GRID, right=True)
    counts = jnp.histogram(x[None], GRID)[0]
    return jnp.interp(x, GRID, GRID**2 + GRID) + steps + jnp.ldexp(x, jnp.nonzero(counts >= 0, size=2)[0][1])


def sorting(x):
    values = jnp.stack([3 * x, x, 2 * x])
    return (
        jnp.sort(values)[0] + jnp.median(values) + lax.top_k(values, 1)[0][0] + values[jnp.argsort(values)[1]]
    )


def scatter(x):
    spread = jnp.zeros(3).at[jnp.array([0, 2, 2])].add(x).at[1].set(x**2)
    return (
        jax.ops.segment_sum(spread, jnp.array([0, 0, 1]), 2)[0]
        + lax.dynamic_slice(jnp.cumsum(spread), [2], [1])[0]
    )


def fourier(x):
    wave = x * jnp.arange(4.0)
    smoothed = signal.convolve(wave, jnp.ones(2))[2] + ndimage.map_coordinates(wave, [jnp.array([1.5])], 1)[0]
    return jnp.fft.irfft(jnp.fft.rfft(wave))[1] + jnp.abs(jnp.fft.fft(wave)[1]) + smoothed


def linear_algebra(x):
    matrix = MATRIX + x * jnp.eye(2)
    factors = (
        jnp.linalg.cholesky(matrix)[0, 0] + jnp.linalg.eigvalsh(matrix)[0] + jnp.linalg.slogdet(matrix)[1]
    )
    return (
        factors - jnp.linalg.solve(matrix, jnp.ones(2))[1] - linalg.solve_triangular(matrix, jnp.ones(2))[1]
    )


def special_functions(x):
    plain = special.erf(x) + special.gammaln(x + 2) + special.logsumexp(jnp.stack([x, 2 * x]))
    return plain + special.logit(x / 3) + stats.norm.cdf(x) + special.xlogy(x, x + 1)


def control_flow(x):
    looped = lax.fori_loop(0, 2, lambda _, y: y + x, lax.scan(lambda y, a: (y + a * x, None), x, GRID)[0])
    chosen = lax.switch(1, [jnp.negative, jnp.exp], x) + lax.cond(x > 0, jnp.sqrt, jnp.negative, x)
    return looped + chosen + jax.checkpoint(jnp.tanh)(x)


def custom_rules(x):
    root = lax.custom_root(
        lambda y: y**2 - x, jnp.ones_like(x), lambda f, y: jnp.sqrt(x), lambda g, y: y / g(1.0)
    )
    return root + jax.nn.relu(x) + jax.nn.softplus(x)


@jax.custom_vjp
def reverse_rule(x):
    return jnp.sinh(x)


reverse_rule.defvjp(lambda x: (reverse_rule(x), x), lambda x, cotangent: (jnp.cosh(x) * cotangent,))


def open_loop(x):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x + x), (0, x))[1]


@pytest.mark.parametrize(
    "families",
    [
        (searching, sorting, scatter, fourier, linear_algebra, special_functions, control_flow, custom_rules),
        (reverse_rule,),  # these two allow one mode each, so they cannot share a problem
        (open_loop,),
    ],
    ids=["both-modes", "reverse-only", "forward-only"],
)
def test_solved_and_differentiated_alone_and_under_vmap(families):
    def features(x):
        return jnp.stack([family(x[i]) for i, family in enumerate(families)])

    def solve(theta):
        # Outside the objective, θ's features compile once, but jacrev must then pass through them.
        outside = features(theta) if n > 1 else None

        def misfit(x):
            return jnp.sum((features(x) - (features(theta) if outside is None else outside)) ** 2)

        result = jaxfr.minimize(misfit, 0.1, np.full(n, 1.9), solver=MULTISTART)
        return result.x, result.x

    n = len(families)
    thetas = np.linspace(0.3, 1.7, 2 * n).reshape(2, n)
    both = jax.jacrev(solve, has_aux=True)
    runs = [(jax.jit(jax.vmap(both))(thetas), thetas)]
    if n == 1:  # only a missing rule can fail alone and not in a batch
        runs.append((jax.jit(both)(thetas[0]), thetas[0]))
    for (slopes, x), theta in runs:
        np.testing.assert_allclose(x, theta, atol=1e-5)
        np.testing.assert_allclose(slopes - np.eye(n), 0, atol=1e-4)
