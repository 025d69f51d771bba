"""Each problem's box and minimum, and the shifts and rotations that move them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.evaluation.keys import key_words
from jaxfr._src.paper import formulas
from jaxfr._src.settings import whole_number


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function on a box. Make your own to use it in a study.

    Attributes:
      name: a label.
      fun: the objective.
      lower, upper: the bounds.
      minimum: the lowest value in the box, if it is known.
      argmin: a point that has it, if one is known.
    """

    name: str
    fun: Callable[..., jax.Array]
    lower: Any
    upper: Any
    minimum: Any = None
    argmin: Any = None


class _Entry(NamedTuple):
    formula: Callable[..., jax.Array]
    lower: float
    upper: float
    coordinate: float  # every coordinate of the minimiser has this value
    minimum: float


def _entries(n: int) -> list[_Entry]:
    return [
        _Entry(formulas.ackley, -30, 30, 0, 0),
        _Entry(formulas.cosine_mixture, -1, 1, 0, -n / 10),
        _Entry(formulas.exponential, -1, 1, 0, -1),
        _Entry(formulas.levy_montalvo_2, -5, 5, 1, 0),
        _Entry(formulas.rastrigin, -5.12, 5.12, 0, 0),
        _Entry(formulas.sinusoidal, 0, math.pi, 2 * math.pi / 3, -3.5),
        _Entry(formulas.zakharov, -5.12, 5.12, 0, 0),
        _Entry(formulas.sphere, -5.12, 5.12, 0, 0),
        _Entry(formulas.ellipsoid, -5.12, 5.12, 0, 0),
        _Entry(formulas.noisy_quartic, -10, 10, 0, 0),
        _Entry(formulas.offset_sphere, -n, n, 1, 0),
        _Entry(formulas.paviani, 2, 10, *_paviani_minimum(min(n, _LARGEST_PAVIANI))),
        _Entry(formulas.levy_montalvo_1, -10, 10, -1, 0),
    ]


_LARGEST_PAVIANI = 60  # beyond it the minimiser is closer to the wall than float64 resolves


@functools.cache
def _paviani_minimum(n: int) -> tuple[float, float]:
    """The minimum lies on the diagonal, where ever finer grids find it."""
    low, high = -34.0, math.log(7.9)  # the logarithm of the distance to the upper wall
    for _ in range(8):
        grid = np.linspace(low, high, 101)
        x = 10 - np.exp(grid)
        values = n * (np.log(x - 2) ** 2 + grid**2) - x ** (n / 5)
        best = int(values.argmin())
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 100)]
    return float(x[best]), float(values[best])


NAMES = tuple(entry.formula.__name__ for entry in _entries(1))


def get(problem: str | int, dim: int = 10, *, shift: Any = None, rotate: Any = None) -> Problem:
    """One of the paper's problems.

    Args:
      problem: one of `NAMES`, or its number from 1 to 13 (5, "5" or "f5").
      dim: the number of coordinates.
      shift: a key. It moves the minimum to a random point in the middle 60% of each range.
      rotate: a key. It turns the function about its minimum, so that no coordinate is separable.

    The box stays where it is. Paviani's function is not defined outside its box, so it cannot be
    moved. The noisy quartic has its noise only with `stochastic=True`.
    """
    index, dim = _index(problem), whole_number("dim", dim)
    name, entry = NAMES[index], _entries(dim)[index]
    if name == "paviani" and (shift is not None or rotate is not None):
        raise ValueError("paviani is not defined outside its box, so it cannot be shifted or rotated.")
    if name == "paviani" and dim > _LARGEST_PAVIANI:
        raise ValueError(f"paviani's minimum cannot be told from the wall beyond dim={_LARGEST_PAVIANI}.")
    lower, upper, origin = (np.full(dim, float(value)) for value in entry[1:4])
    fun, argmin = entry.formula, origin
    if shift is not None:
        argmin = lower + (upper - lower) * _generator(shift, 0).uniform(0.2, 0.8, dim)
    if shift is not None or rotate is not None:
        turn = None if rotate is None else _rotation(_generator(rotate, 1), dim)
        # As a pytree, every shift of one problem shares one compilation.
        fun = jax.tree_util.Partial(_Moved(entry.formula), argmin, turn, origin)
    return Problem(name, fun, lower, upper, float(entry.minimum), argmin)


def _index(problem: Any) -> int:
    label = str(problem).lower().replace("-", "_")
    if label in NAMES:
        return NAMES.index(label)
    if label.removeprefix("f").isdecimal() and 1 <= int(label.removeprefix("f")) <= len(NAMES):
        return int(label.removeprefix("f")) - 1
    raise ValueError(f"There is no problem {problem!r}. Choose a number from 1 to 13, or {', '.join(NAMES)}.")


def _generator(key: Any, purpose: int) -> np.random.Generator:
    """NumPy's, so that a problem is the same whether or not JAX is in float64."""
    return np.random.default_rng([*np.asarray(key_words(key)), purpose])


def _rotation(generator: np.random.Generator, dim: int) -> np.ndarray:
    q, r = np.linalg.qr(generator.normal(size=(dim, dim)))
    return q * np.sign(np.diag(r))  # the signs make it uniform over all orthogonal matrices


@dataclasses.dataclass(frozen=True)
class _Moved:
    formula: Callable[..., jax.Array]

    def __call__(self, argmin: Any, turn: Any, origin: Any, x: jax.Array, **noise: Any) -> jax.Array:
        offset = jnp.asarray(x) - argmin
        turned = offset if turn is None else jnp.dot(turn, offset, precision="highest")
        return self.formula(origin + turned, **noise)

    def __repr__(self) -> str:
        return "<function _moved.<locals>.moved>"  # the rows of saved studies are known by this text
