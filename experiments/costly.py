"""Small problems with a few basins each, which stand in for simulators."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfr

GAP_LEFT = 1e-3  # of that between a typical point and the minimum, as in Moré and Wild's data profiles
FIT_MARGIN = 1.01  # times the least sum of squares
DECADES = 100  # a range spans decades if its ends differ by this factor


class Case(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    target: float

    def in_cube(self, u: jax.Array) -> jax.Array:
        by_log = (self.lower > 0) & (self.upper >= DECADES * self.lower)
        ratio = np.divide(self.upper, self.lower, out=np.ones(len(by_log)), where=by_log)
        return self.fun(jnp.where(by_log, self.lower * ratio**u, self.lower + u * (self.upper - self.lower)))


def _minimum(fun: Callable[..., Any], lower: Any, upper: Any, least: float) -> Case:
    lower, upper = np.broadcast_arrays(np.array(lower, float), np.array(upper, float))
    typical = np.median(
        jax.jit(jax.vmap(fun))(np.random.default_rng(0).uniform(lower, upper, (200, len(lower))))
    )
    return Case(fun, lower, upper, least + GAP_LEFT * (typical - least))


def _craters(n: int, count: int) -> Case:
    """Gaussian dips of unlike widths, turned at random. The deepest is −1."""
    rng = np.random.default_rng([n, count])
    centres, depths = rng.uniform(0.15, 0.85, (count, n)), 0.85 ** np.arange(count)
    axes = np.linalg.qr(rng.normal(size=(count, n, n)))[0] * rng.uniform(1.5, 4, (count, n, 1))

    def fun(x: jax.Array) -> jax.Array:
        return -jnp.max(depths * jnp.exp(-jnp.sum((axes @ (x - centres)[..., None]) ** 2, (1, 2)) / 2))

    return _minimum(fun, np.zeros(n), 1, -1)


def minima() -> Iterator[Case]:
    for name, n in (("f2", 2), ("f3", 6), ("f4", 2), ("f6", 2), ("f7", 4), ("f9", 8), ("f13", 3)):
        problem = jaxfr.problems.get(name, n, shift=1, rotate=1)
        yield _minimum(problem.fun, problem.lower, problem.upper, problem.minimum)
    yield _minimum(lambda x: jnp.log1p(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), [-2, -1], 3, 0)
    yield _minimum(lambda x: jnp.sum((x**2 - 1) ** 2 + (x - 1) ** 2 / 10), np.full(3, -2), 1.7, 0)
    yield from (_craters(n, count) for n, count in ((2, 6), (4, 5), (6, 3)))


def fits() -> Iterator[Case]:
    """Each range reaches between 3 and 30 times beyond the true value, on either side."""
    t, rng = np.linspace(0.1, 10, 60), np.random.default_rng(0)
    models: list[tuple[Callable[..., Any], list[float], float]] = [  # with the truth, and the noise
        (lambda b: b[::2] @ jnp.exp(-b[1::2, None] * t), [5, 2, 2, 0.2], 0.01),
        (lambda b: b[::2] @ jnp.exp(-b[1::2, None] * t), [1, 0.1, 2, 0.7, 4, 3], 1e-3),
        (lambda b: b[0] * jnp.exp(-b[1] * t) * jnp.sin(b[2] * t), [2, 0.2, 3], 0.05),
        (
            lambda b: b[::3] @ (1 / (1 + ((t - b[1::3, None]) / b[2::3, None]) ** 2)),
            [3, 3, 0.5, 1.5, 6.5, 0.8],
            0.05,
        ),
        (lambda b: b[0] * jnp.exp(-(((t - b[1]) / b[2]) ** 2)) + b[3], [4, 6, 0.6, 1], 0.05),
        (lambda b: b[0] * jnp.exp(b[1] / (t + b[2])), [0.5, 60, 12], 0.02),
        (lambda b: (b[0] + b[1] * t**2) / (1 + b[2] * t + b[3] * t**3), [1, 3, 0.5, 0.05], 0.02),
        (lambda b: b[0] / (1 + (b[1] / t) ** b[2]) + b[3], [7, 3, 2.5, 0.5], 0.05),
    ]
    for model, values, noise in models:
        truth = np.array(values, float)
        y = np.asarray(jax.jit(model)(truth)) + noise * rng.normal(size=len(t))
        lower, upper = (truth * (3 * 10 ** rng.random(len(truth))) ** side for side in (-1, 1))

        def residual(b: jax.Array, model: Callable[..., Any] = model, y: np.ndarray = y) -> jax.Array:
            return model(b) - y

        least = 2 * optimize.least_squares(jax.jit(residual), truth, bounds=(lower, upper)).cost
        yield Case(residual, lower, upper, FIT_MARGIN * least)
