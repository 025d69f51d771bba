"""The outer iteration of the method of multipliers: when each lane updates them, and stiffens its penalty."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, dot, namespace, select

FIRST_STIFFNESS = 30.0  # soft enough to cut across infeasible ground, which finds better basins
STIFFENING = 4.0  # after an update that brought the constraints less than this many times closer
SOLVED = 0.1  # the merit is minimised once a step promises this share of what the multipliers' lag costs,
LONGEST_STAY = 8  # or after this many ticks
STIFFEST = 10  # over the step's length: more would refuse good steps along a curved limit (Maratos effect)


class Multipliers(NamedTuple):
    values: Array  # (lanes, m)
    weights: Array  # of the penalty
    stiffness: Array  # (lanes,): the weight of a constraint whose slope is 1
    miss: Array  # how far the last update found the constraints from being met, in ranges
    age: Array  # ticks since then

    @staticmethod
    def first(zeros: Array) -> "Multipliers":
        lanes = zeros[:, 0]
        return Multipliers(zeros, zeros + 1, lanes + FIRST_STIFFNESS, lanes + np.inf, lanes.astype(np.int32))

    def updated(
        self, estimates: Array, slopes: Array, begins: Array, promised: Array
    ) -> tuple["Multipliers", Array]:
        """Once the merit is nearly minimised, the estimates become the multipliers.

        Returns too whether the penalty needs to stiffen and cannot, which would lose half the step's digits.
        """
        xp, most = namespace(estimates), np.finfo(estimates.dtype).eps ** -0.5
        lag = (estimates - self.values) / self.weights
        solved = promised <= SOLVED * dot(self.weights * lag, lag)
        due = ~begins & (solved | (self.age + 1 >= LONGEST_STAY))
        miss = (abs(lag) / slopes).max(-1)
        slow = (xp.where(solved, STIFFENING * miss, miss) >= self.miss) & (miss > 0)
        stiffness = xp.where(slow, xp.minimum(STIFFENING * self.stiffness, most), self.stiffness)
        idle = begins[:, None] | ((estimates == 0) & (self.values == 0))  # so a new weight changes no merit
        waiting = self._replace(
            weights=xp.where(idle, self.stiffness[:, None] / slopes**2, self.weights), age=self.age + 1
        )
        updated = Multipliers(estimates, stiffness[:, None] / slopes**2, stiffness, miss, 0 * self.age)
        return select(due, updated, waiting), due & slow & (self.stiffness >= most)

    def as_in_sqp(
        self, foreseen: Array, last_stiffness: Array, slopes: Array, length: Array
    ) -> "Multipliers":
        """Near the end, each step's own estimates become the multipliers, and so it converges as SQP does."""
        xp = namespace(length)
        most = xp.minimum(STIFFEST / length, np.finfo(length.dtype).eps ** -0.5)
        stiffness = xp.maximum(self.stiffness, xp.minimum(2 * last_stiffness, most))
        return Multipliers(foreseen, stiffness[:, None] / slopes**2, stiffness, self.miss, 0 * self.age)
