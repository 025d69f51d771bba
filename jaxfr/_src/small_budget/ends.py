"""Where descents have ended, how far each is worth following, and how often they have met the best."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, finite_or, namespace, take
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.problem.box import Box
from jaxfr._src.small_budget.starts import apart

# Shares of a descent's `_size`.
ROUGH = 1e-4  # a smaller gain is left to the polish
LEVEL = 1e-2  # it has arrived at a minimum that it is near, and no further above than this
RIVAL = 0.1  # an end no further than this above the best was followed closely enough to be listed
SAME_BASIN = 0.06  # of each range
HOPELESS = 10  # a descent is dropped if it trails by this many times what its next step promises,
SLOWED = 0.25  # and that promise is under this share of its fall, so that its steps are not still growing


class Ends(NamedTuple):
    """The lowest first."""

    x: Array
    value: Array  # inf for an empty place
    is_minimum: Array  # false if the descent was dropped on its way

    @staticmethod
    def none(size: int, x: Array) -> "Ends":
        xp = namespace(x)
        return Ends(xp.broadcast_to(x, (size, len(x))), xp.full(size, np.inf, x.dtype), xp.zeros(size, bool))

    def enough(self, lane: Lanes, values: Array) -> Array:
        """The gain that is not worth a step."""
        xp, gap = namespace(values), finite_or(values - self.value[0], 0)
        trailing = xp.minimum(gap / HOPELESS, SLOWED * _fall(lane, values))
        return xp.maximum(ROUGH * _size(lane, values), trailing)

    def reached(self, box: Box, lane: Lanes) -> Array:
        """The ends at which a descent has arrived."""
        level = abs(lane.value - self.value) < LEVEL * _size(lane, lane.value)
        near = level & (apart(box, self.x, lane.x[0]).max(-1) < SAME_BASIN)
        return (near | box.same_place(self.x, lane.x[0])) & (self.value < np.inf)

    def confirmed_by(self, lane: Lanes, reached: Array) -> Array:
        """Whether a descent has fallen to the best minimum, or to a copy of it."""
        return reached[0] | (abs(lane.value - self.value[0]) < ROUGH * _size(lane, lane.value))[0]

    def with_end(self, lane: Lanes, reached: Array) -> "Ends":
        """Of the ends in one place, only the lowest is kept."""
        xp, is_new = namespace(reached), ~(reached & (self.value <= lane.value)).any()
        is_minimum = lane.done & (lane.value - self.value[0] <= RIVAL * _size(lane, lane.value))
        old = self._replace(value=xp.where(reached & is_new, np.inf, self.value))
        new = Ends(lane.x, xp.where(is_new, lane.value, np.inf), is_minimum)
        both = Ends(*(xp.concatenate(pair) for pair in zip(old, new, strict=True)))
        return take(both, both.value.argsort(stable=True)[:-1])

    def minima(self, keep: int) -> tuple[Array, Array]:
        values = namespace(self.x).where(self.is_minimum, self.value, np.inf)
        return take((self.x, values), values.argsort(stable=True)[:keep])


def _fall(lane: Lanes, values: Array) -> Array:
    return finite_or(abs(lane.first_value - values), 0)


def _size(lane: Lanes, values: Array) -> Array:
    """What a difference in value is measured by: the descent's fall, or what is left of a value near zero."""
    fall = _fall(lane, values)
    return namespace(values).minimum(fall, abs(values) + np.finfo(values.dtype).eps / ROUGH * fall)
