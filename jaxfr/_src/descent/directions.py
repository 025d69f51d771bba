"""Direction rules for a descent that takes one trial point at a time.

Each turns what it remembers of past trials into a step whose natural length is 1.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxfr._src.core.trees import select
from jaxfr._src.descent.conjugate import Beta, conjugate_direction, largest

PAIRS = 8  # the steps that L-BFGS remembers: the usual choice, past which each pair gains little
MOST_GROWTH = 1e3  # of BFGS's inverse in one step, so that one nearly flat secant cannot wreck it
POWELL_RESTART = 0.5  # conjugacy is lost once successive gradients overlap by this share
FIRST_STEP = 0.1  # of the range: how far a descent trusts a direction before it has met any curvature
LEAST_SHARE = 1e-4  # of y·y, granted to each coordinate: a secant can miss one by chance


class Secant(NamedTuple):
    """The change of gradient along a step s."""

    y: jax.Array  # divided by `size`, so that no product overflows
    size: jax.Array
    sy: jax.Array
    gamma: jax.Array  # s·y / y·y: the inverse curvature along the step

    @property
    def positive(self) -> jax.Array:
        return (self.gamma > 0) & jnp.isfinite(self.gamma + 1 / self.sy)


class Trial(NamedTuple):
    """What a descent learnt from trying the step `s`."""

    s: jax.Array
    slope: jax.Array  # the change of value that the gradient foretold
    rise: jax.Array  # and the change that came
    taken: jax.Array
    secant: Secant
    usable: Any  # whether the secant can be trusted
    first: jax.Array  # whether nothing was known before, so that the memory is stale
    free: jax.Array  # the coordinates that may move next
    curvature: Any  # the Gauss-Newton Hessian at the step's end, for a rule that asks for it


class Rule(Protocol):
    def blank(self, x: jax.Array) -> Any:
        """The memory of a descent that has not begun."""
        ...

    def step(self, memory: Any, trial: Trial, grad: jax.Array) -> tuple[Any, jax.Array]:
        """The new memory, and the next step from a point with this projected gradient."""
        ...


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product of vectors, written as a sum so that it fuses with its neighbours."""
    return jnp.sum(a * b, axis=-1)


def times(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product with a matrix, in full precision on a GPU too.

    Written as a sum it takes several times as long in a batch, and jaxlib 0.12 leaks memory in it.
    """
    return jnp.dot(a, b, precision="highest")


class BFGS:
    """A dense inverse Hessian, for small n."""

    def blank(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((len(x), len(x)), x.dtype)

    def step(self, memory: jax.Array, trial: Trial, grad: jax.Array) -> tuple[jax.Array, jax.Array]:
        s, (y, size, sy, _), usable, first = trial.s, trial.secant, trial.usable, trial.first
        inverse = jnp.where(
            first, _first_diagonal(trial.secant, grad) * jnp.eye(len(s), dtype=s.dtype), memory
        )
        hy = times(inverse, y)
        yhy = dot(y, hy)
        # BFGS is slow to correct an inverse that is too small, so such a one is first scaled up.
        growth = jnp.clip(sy / size / yhy, 1, MOST_GROWTH)
        v = (0.5 * (growth * yhy / sy + 1 / size) * s - growth * hy) / sy
        inverse = jnp.where(usable, growth * inverse + s[:, None] * v + v[:, None] * s, memory)
        return inverse, -times(inverse, grad)


def _first_diagonal(secant: Secant, grad: jax.Array) -> jax.Array:
    """A first inverse Hessian. A stiff coordinate's gradient changes most, so it gets the least.

    That saves as many steps as the true diagonal does. The whole errs on the large side, which BFGS
    soon corrects: so a descent that starts on the floor of a narrow valley still finds its slope.
    """
    shape = 1 / (secant.y**2 + LEAST_SHARE * dot(secant.y, secant.y))
    by_secant = secant.sy / secant.size / dot(secant.y, shape * secant.y)
    return shape * jnp.maximum(by_secant, FIRST_STEP / largest(shape * grad))


class LimitedBFGS:
    """The last few steps, newest first, and the two-loop recursion: linear in n."""

    def blank(self, x: jax.Array) -> Any:
        vectors, numbers = jnp.zeros((PAIRS, len(x)), x.dtype), jnp.zeros(PAIRS, x.dtype)
        return (vectors, vectors, numbers, numbers), jnp.zeros((), x.dtype)

    def step(self, memory: Any, trial: Trial, grad: jax.Array) -> tuple[Any, jax.Array]:
        s, (y, size, sy, gamma), usable, first = trial.s, trial.secant, trial.usable, trial.first
        steps, changes, weights, inverse_sizes = memory[0]
        old = steps, changes, jnp.where(first, 0, weights), inverse_sizes
        pairs = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]), (s, y, 1 / sy, 1 / size), old
        )
        pairs, gamma = memory = select(usable, (pairs, gamma), memory)

        def newest_first(q: jax.Array, pair: Any) -> tuple[jax.Array, jax.Array]:
            s, y, weight, _ = pair
            alpha = weight * dot(s, q)
            return q - alpha * y, alpha

        def oldest_first(r: jax.Array, row: Any) -> tuple[jax.Array, None]:
            (s, y, weight, inverse_size), alpha = row
            return r + (alpha * inverse_size - weight * dot(y, r)) * s, None

        q, alphas = jax.lax.scan(newest_first, grad, pairs)
        return memory, -jax.lax.scan(oldest_first, gamma * q, (pairs, alphas), reverse=True)[0]


@dataclasses.dataclass(frozen=True)
class Conjugate:
    """Conjugate gradients, with the step length that the last step's curvature predicts."""

    beta: Beta

    def blank(self, x: jax.Array) -> Any:
        return jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((), x.dtype)

    def step(self, memory: Any, trial: Trial, grad: jax.Array) -> tuple[Any, jax.Array]:
        last_grad, last_direction, gamma = memory
        direction = conjugate_direction(self.beta, grad, jnp.where(trial.first, 0, last_grad), last_direction)
        size = jnp.max(jnp.abs(grad))
        overlap = jnp.abs(dot(grad / size, last_grad / size)) / dot(grad / size, grad / size)
        direction = jnp.where(overlap < POWELL_RESTART, direction, -grad)
        gamma = jnp.where(trial.usable, dot(trial.s, trial.s) / trial.secant.sy / trial.secant.size, gamma)
        length = gamma * -dot(grad / size, direction / size) / dot(direction / size, direction / size)
        return (grad, direction, gamma), length * direction
