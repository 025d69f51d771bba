"""The step of a constrained descent: the minimum, in the box, of a model of the augmented Lagrangian.

The model is quadratic in the objective and linear in the constraints, and so piecewise quadratic.
Its Hessian holds the penalty's own part exactly, which is why a stiff penalty slows nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, dot, matmul, matvec, namespace, take, vecmat, while_loop
from jaxfr._src.descent.hessians import Hessian

NEWTON_STEPS = 6  # at most; each can change the active set, and the next tick goes on from there
SHARES = np.array([1, 0.6, 0.3, 0.1, 0.03, 0.01, 1e-3])  # of a Newton step, tried along its bent path
PAST = 1.001  # so is the share that just passes the first kink, which always gains something


class Penalty(NamedTuple):
    """What the constraints add to the merit: Σ estimate² / (2·weight). Each field is (lanes, m)."""

    multipliers: Array
    weights: Array
    lower: Array
    upper: Array

    def estimates(self, values: Array) -> Array:
        """The multipliers that these values of the constraints call for; zero for an inactive one."""
        xp = namespace(values)
        over = self.multipliers + self.weights * (values - self.upper)
        under = self.multipliers + self.weights * (values - self.lower)
        return xp.maximum(over, 0) + xp.minimum(under, 0)

    def rise(self, before: Array, after: Array) -> Array:
        old, new = self.estimates(before), self.estimates(after)
        return dot((new - old) * (new + old), 0.5 / self.weights)


class Subproblem(NamedTuple):
    grad: Array
    hessian: Hessian
    damping: Array
    values: Array  # of the constraints
    jacobian: Array
    penalty: Penalty
    down: Array  # how far a step may go
    up: Array

    def best_step(self) -> tuple[Array, Array]:
        """By projected Newton iterations. Returns too the fall in merit that it promises."""
        xp, lanes = namespace(self.grad), np.arange(len(self.grad))

        def iterate(carry: Any) -> Any:
            d, height, going, count = carry
            step, first_kink, exact = self._newton(d, count)
            shares = xp.where(
                np.arange(len(SHARES) + 1) == len(SHARES),
                xp.minimum(PAST * first_kink, 1)[:, None],
                np.append(SHARES, 0).astype(d.dtype),
            )
            tries = clip(
                d[:, None] + shares[:, :, None] * step[:, None], self.down[:, None], self.up[:, None]
            )
            heights = xp.fmin(self._heights(tries), np.inf)
            best = lanes, heights.argmin(-1)
            lower = going & (heights[best] < height)
            return (
                xp.where(lower[:, None], tries[best], d),
                xp.where(lower, heights[best], height),
                lower & ~exact,
                count + 1,
            )

        start = xp.zeros_like(self.grad), xp.zeros_like(self.damping), xp.ones(len(lanes), bool), np.int32(0)
        d, height, _, _ = while_loop(
            xp, lambda carry: carry[2].any() & (carry[3] < NEWTON_STEPS), iterate, start
        )
        return d, -height

    def _heights(self, steps: Array) -> Array:
        """The model at (lanes, k, n) steps."""
        bowl = dot(steps, self.hessian.times(steps) + self.damping[:, None, None] * steps) / 2
        penalty, values = take((self.penalty, self.values), (slice(None), None))
        return (
            dot(self.grad[:, None], steps)
            + bowl
            + penalty.rise(values, values + matmul(steps, self.jacobian.mT))
        )

    def _newton(self, d: Array, count: Array) -> tuple[Array, Array, Array]:
        """The Newton step from d, the share of it that reaches a kink, and whether it ends at the minimum."""
        xp, penalty, jacobian = namespace(d), self.penalty, self.jacobian
        reached, equality = self.values + matvec(jacobian, d), penalty.lower == penalty.upper
        estimates = penalty.estimates(reached)
        active = (estimates != 0) | equality
        slope = (
            self.grad
            + self.hessian.times(d[:, None])[:, 0]
            + self.damping[:, None] * d
            + vecmat(estimates, jacobian)
        )
        free = ~(((d <= self.down) & (slope >= 0)) | ((d >= self.up) & (slope <= 0)))
        rows = xp.where(active, xp.sqrt(penalty.weights), 0)[:, :, None] * jacobian
        step = -self.hessian.solve(self.damping, rows, free, slope)

        rate = matvec(jacobian, step)
        limit = xp.where(rate > 0, penalty.upper, penalty.lower) - penalty.multipliers / penalty.weights
        to_bounds = (xp.where(step > 0, self.up, self.down) - d) / step
        kinks = xp.concatenate([xp.where(active, 1, (limit - reached) / rate), to_bounds], axis=1)
        first = xp.where(kinks > 0, kinks, 1).min(-1)
        # A whole step that met no kink, and with which nothing lets go, has reached the minimum.
        same_rows = (active == ((penalty.estimates(reached + rate) != 0) | equality)).all(-1)
        return step, first, (first >= 1) & same_rows & ((free | (self.down == self.up)).all(-1) | (count > 0))
