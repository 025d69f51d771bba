"""Direction rules for descents that take one trial point at a time. Arrays have the lanes first.

Each turns what it remembers of past trials into a step whose natural length is 1.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxfr._src.arrays.portable import (
    Array,
    clip,
    dot,
    largest,
    matvec,
    namespace,
    outer,
    possibly,
    select,
    vecmat,
)
from jaxfr._src.descent.conjugate import Beta, conjugate_direction
from jaxfr._src.descent.lanes import FIRST_STEP

PAIRS = 8  # the steps that L-BFGS remembers: the usual choice, past which each pair gains little
MOST_GROWTH = 1e3  # of BFGS's inverse in one step, so that one nearly flat secant cannot wreck it
POWELL_RESTART = 0.5  # conjugacy is lost once successive gradients overlap by this share
LEAST_SHARE = 1e-4  # of y·y, granted to each coordinate: a secant can miss one by chance


class Secant(NamedTuple):
    """A step, and the change of gradient along it."""

    s: Array
    y: Array  # divided by `size`, so that no product overflows
    size: Array
    sy: Array
    gamma: Array  # s·y / y·y: the inverse curvature along the step

    @staticmethod
    def of(s: Array, y: Array) -> "Secant":
        size = largest(y)
        y = y / size[:, None]
        sy = dot(s, y)
        return Secant(s, y, size, sy, sy / dot(y, y) / size)

    @property
    def positive(self) -> Array:
        return (self.gamma > 0) & (self.gamma + 1 / self.sy < np.inf)


class Trial(NamedTuple):
    """What a descent learnt from trying a step."""

    secant: Secant
    taken: Array
    usable: Array  # whether the secant can be trusted
    first: Array  # whether nothing was known before, so that the memory is stale


class Rule(Protocol):
    def blank(self, x: Array) -> Any:
        """The memory of descents that have not begun."""
        ...

    def step(self, memory: Any, trial: Trial, grad: Array) -> tuple[Any, Array]:
        """The new memory, and the next step from a point with this projected gradient."""
        ...


class BFGS:
    """A dense inverse Hessian, for small n."""

    def blank(self, x: Array) -> Array:
        return namespace(x).zeros(x.shape + x.shape[-1:], x.dtype)

    def step(self, memory: Array, trial: Trial, grad: Array) -> tuple[Array, Array]:
        xp, (s, y, size, sy, _), inverse = namespace(grad), trial.secant, memory
        if possibly(trial.first & trial.usable):
            first = _first_diagonal(trial.secant, grad)[:, None] * np.eye(s.shape[1], dtype=s.dtype)
            inverse = xp.where(trial.first[:, None, None], first, memory)
        hy = matvec(inverse, y)
        yhy = dot(y, hy)
        # BFGS is slow to correct an inverse that is too small, so such a one is first scaled up.
        growth = clip(sy / size / yhy, 1, MOST_GROWTH)
        change = outer(
            s, (0.5 * (growth * yhy / sy + 1 / size) / sy)[:, None] * s - (growth / sy)[:, None] * hy
        )
        inverse = xp.where(
            trial.usable[:, None, None], growth[:, None, None] * inverse + change + change.mT, memory
        )
        return inverse, -matvec(inverse, grad)


def _first_diagonal(secant: Secant, grad: Array) -> Array:
    """A first inverse Hessian. A stiff coordinate's gradient changes most, so it gets the least.

    That saves as many steps as the true diagonal does. The whole errs on the large side, which BFGS
    soon corrects: so a descent that starts on the floor of a narrow valley still finds its slope.
    """
    shape = 1 / (secant.y**2 + LEAST_SHARE * dot(secant.y, secant.y)[:, None])
    by_secant = secant.sy / secant.size / dot(secant.y, shape * secant.y)
    return shape * namespace(grad).maximum(by_secant, FIRST_STEP / largest(shape * grad))[:, None]


class _Pairs(NamedTuple):
    """Each lane's last few steps and changes of gradient, in a ring."""

    s: Array  # (lanes, PAIRS, n)
    y: Array  # each divided by its size
    own: Array  # (lanes, PAIRS): s·y / size for each
    inverse: Array  # of the triangle of sᵢ·yⱼ in which i is no newer than j; zero for an empty place
    gamma: Array
    oldest: Array


class LimitedBFGS:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994): a few products, linear in n."""

    def blank(self, x: Array) -> _Pairs:
        xp, (lanes, n) = namespace(x), x.shape
        vectors, square = xp.zeros((lanes, PAIRS, n), x.dtype), xp.zeros((lanes, PAIRS, PAIRS), x.dtype)
        return _Pairs(vectors, vectors, square[:, 0], square, square[:, 0, 0], xp.zeros(lanes, np.int32))

    def step(self, memory: _Pairs, trial: Trial, grad: Array) -> tuple[_Pairs, Array]:
        xp, (s, y, size, sy, gamma), usable = namespace(grad), trial.secant, trial.usable
        new = (np.arange(PAIRS, dtype=np.int32) == memory.oldest[:, None]) & usable[:, None]
        kept = xp.where(
            new[:, :, None] | new[:, None] | (trial.first & usable)[:, None, None], 0, memory.inverse
        )
        column = xp.where(new, 1, -dot(kept, matvec(memory.s, y)[:, None])) / sy[:, None]
        s, y, own = select(new, (s[:, None], y[:, None], (sy / size)[:, None]), memory[:3])
        inverse = xp.where(new[:, None], column[:, :, None], kept)
        gamma = xp.where(usable, gamma, memory.gamma)

        alpha = dot(inverse, matvec(s, grad)[:, None])
        r = gamma[:, None] * (grad - vecmat(alpha, y))
        beta = dot(inverse.mT, (own * alpha - matvec(y, r))[:, None])
        oldest = xp.where(usable, (memory.oldest + 1) % PAIRS, memory.oldest)
        return _Pairs(s, y, own, inverse, gamma, oldest), -(r + vecmat(beta, s))


@dataclasses.dataclass(frozen=True)
class Conjugate:
    """Conjugate gradients, with the step length that the last step's curvature predicts."""

    beta: Beta

    def blank(self, x: Array) -> Any:
        zeros = namespace(x).zeros_like(x)
        return zeros, zeros, zeros[:, 0]

    def step(self, memory: Any, trial: Trial, grad: Array) -> tuple[Any, Array]:
        xp, (last_grad, last_direction, gamma), secant = namespace(grad), memory, trial.secant
        direction = conjugate_direction(self.beta, grad, select(trial.first, 0, last_grad), last_direction)
        size = abs(grad).max(-1)[:, None]
        overlap = abs(dot(grad / size, last_grad / size)) / dot(grad / size, grad / size)
        direction = select(overlap < POWELL_RESTART, direction, -grad)
        gamma = xp.where(trial.usable, dot(secant.s, secant.s) / secant.sy / secant.size, gamma)
        length = gamma * -dot(grad / size, direction / size) / dot(direction / size, direction / size)
        return select(trial.taken | trial.usable, (grad, direction, gamma), memory), length[
            :, None
        ] * direction
