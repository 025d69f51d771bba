"""Design problems from the literature, with constraints and integers. Each limit is written as g(x) ≤ 0."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

FEASIBLE, CLOSE = 1e-6, 1e-4  # solved: no limit is broken by more, and the value is within this share


class Design(NamedTuple):
    name: str
    cost: Callable[..., jax.Array]
    limits: Callable[..., jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    minimum: float
    integer: np.ndarray

    @property
    def target(self) -> float:
        return self.minimum + CLOSE * abs(self.minimum)


def _design(
    name: str, cost: Any, limits: Any, ranges: list[Any], minimum: float, integers: Any = ()
) -> Design:
    lower, upper = np.array(ranges, float).T
    integer = np.isin(np.arange(len(lower)), integers)
    return Design(name, cost, lambda x: jnp.hstack(limits(x)), lower, upper, minimum, integer)


def _spring(x: jax.Array) -> list[jax.Array]:
    d, mean, coils = x
    shear = (4 * mean**2 - d * mean) / (12566 * (mean * d**3 - d**4)) + d**-2 / 5108
    return [
        1 - coils * mean**3 / d**4 / 71785,
        shear - 1,
        1 - 140.45 * d / mean**2 / coils,
        (d + mean) / 1.5 - 1,
    ]


def _vessel_cost(x: jax.Array) -> jax.Array:
    wall, cap, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]  # plate comes in sixteenths of an inch
    return (
        wall * (0.6224 * radius * length + wall * (3.1661 * length + 19.84 * radius))
        + 1.7781 * cap * radius**2
    )


def _vessel(x: jax.Array) -> list[jax.Array]:
    volume = math.pi * x[2] ** 2 * x[3] + 4 / 3 * math.pi * x[2] ** 3
    return [0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1 - volume / 1296000]


def _reducer_weight(x: jax.Array) -> jax.Array:
    (face, module, teeth), lengths, shafts = x[:3], x[3:5], x[5:]
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    return gears + jnp.sum(7.4777 * shafts**3 + (0.7854 * lengths - 1.508 * face) * shafts**2)


def _reducer(x: jax.Array) -> list[jax.Array]:
    (face, module, teeth), lengths, shafts = x[:3], x[3:5], x[5:]
    pitch = module * teeth
    stress = jnp.sqrt((745 * lengths / pitch) ** 2 + np.array([16.9e6, 157.5e6])) / (
        np.array([110, 85]) * shafts**3
    )
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * lengths**3 / (pitch * shafts**4),
        stress,
    ]
    ratios += [
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (np.array([1.5, 1.1]) * shafts + 1.9) / lengths,
    ]
    return [ratio - 1 for ratio in ratios]


def _bump(x: jax.Array) -> jax.Array:
    waves = jnp.cos(x)
    return -jnp.abs(jnp.sum(waves**4) - 2 * jnp.prod(waves**2)) / jnp.linalg.norm(
        x * np.sqrt(np.arange(1, 21))
    )


def _circles(x: jax.Array) -> list[jax.Array]:
    """Equal circles in the unit square; the last coordinate is their radius."""
    centres, (i, j) = x[:-1].reshape(-1, 2), np.tril_indices(len(x) // 2, -1)
    return [
        (2 * x[-1]) ** 2 - jnp.sum(jnp.square(centres[i] - centres[j]), -1),
        x[-1] - x[:-1],
        x[-1] + x[:-1] - 1,
    ]


_JOINTS = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are on the wall
_BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
_SPANS = _JOINTS[_BARS[:, 1]] - _JOINTS[_BARS[:, 0]]
_LENGTHS = np.linalg.norm(_SPANS, axis=1)
_ENDS = (np.eye(6)[_BARS[:, 1]] - np.eye(6)[_BARS[:, 0]])[:, :4]
_STRETCH = (_ENDS[:, :, None] * (_SPANS / _LENGTHS[:, None])[:, None]).reshape(10, 8)


def truss_weight(areas: jax.Array, loads: Any = None) -> jax.Array:
    return 0.1 * _LENGTHS @ areas


def truss_limits(areas: jax.Array, loads: Any = (100.0, 100.0)) -> jax.Array:
    """Stresses under 25 ksi and deflections under 2 in, with loads in kips on the two lower joints."""
    forces = jnp.zeros(8).at[np.array([3, 7])].set(-jnp.asarray(loads))
    moves = jnp.linalg.solve(_STRETCH.T * (1e4 * areas / _LENGTHS) @ _STRETCH, forces)
    shares = jnp.append(1e4 * _STRETCH @ moves / _LENGTHS / 25, moves / 2)
    return jnp.append(shares - 1, -shares - 1)


DESIGNS = [
    _design(
        "spring",
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        _spring,
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        0.0126652328,
    ),
    _design("ten-bar truss", truss_weight, lambda x: [truss_limits(x)], [(0.1, 35)] * 10, 5060.85366),
    _design("ten circles", lambda x: -x[-1], _circles, [(0, 1)] * 20 + [(0, 0.5)], -0.148204323),
    _design(
        "Keane's bump", _bump, lambda x: [0.75 - jnp.prod(x), jnp.sum(x) - 150], [(0, 10)] * 20, -0.803619104
    ),
    _design("pressure vessel", _vessel_cost, _vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.71434, (0, 1)),
    _design(
        "speed reducer",
        _reducer_weight,
        _reducer,
        [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        2994.47107,
        (2,),
    ),
]
