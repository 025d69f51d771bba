"""Direction rules for a descent that takes one trial point at a time.

Each turns what it remembers of past trials into a step whose natural length is 1.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxfr._src.descent.conjugate import Beta, conjugate_direction, largest
from jaxfr._src.trees import select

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

    Written as a sum it takes several times as long in a batch, and on one core jaxlib 0.12 hoards memory.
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


class _Pairs(NamedTuple):
    """The last few steps and changes of gradient, in a ring."""

    s: jax.Array  # (PAIRS, n)
    y: jax.Array  # each divided by its size
    own: jax.Array  # (PAIRS,): s·y / size for each
    inverse: jax.Array  # of the triangle of sᵢ·yⱼ in which i is no newer than j; zero for an empty place
    gamma: jax.Array
    oldest: jax.Array


class LimitedBFGS:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994): a few products, linear in n."""

    def blank(self, x: jax.Array) -> _Pairs:
        vectors, square = jnp.zeros((PAIRS, len(x)), x.dtype), jnp.zeros((PAIRS, PAIRS), x.dtype)
        return _Pairs(vectors, vectors, square[0], square, square[0, 0], jnp.int32(0))

    def step(self, memory: _Pairs, trial: Trial, grad: jax.Array) -> tuple[_Pairs, jax.Array]:
        y, size, sy, gamma = trial.secant
        new = (jnp.arange(PAIRS, dtype=jnp.int32) == memory.oldest) & trial.usable
        kept = jnp.where(new[:, None] | new | (trial.first & trial.usable), 0, memory.inverse)
        column = jnp.where(new, 1, -dot(kept, times(memory.s, y))) / sy
        s, y, own = select(new, (trial.s[None], y[None], sy / size), memory[:3])
        inverse, gamma = jnp.where(new, column[:, None], kept), jnp.where(trial.usable, gamma, memory.gamma)

        alpha = dot(inverse, times(s, grad))
        r = gamma * (grad - times(alpha, y))
        beta = dot(inverse.T, own * alpha - times(y, r))
        oldest = jnp.where(trial.usable, (memory.oldest + 1) % PAIRS, memory.oldest)
        return _Pairs(s, y, own, inverse, gamma, oldest), -(r + times(beta, s))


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
        return select(trial.taken | trial.usable, (grad, direction, gamma), memory), length * direction
