"""What has been evaluated so far: the counts and the best point."""

from typing import Any, NamedTuple

from jaxfr._src.arrays.portable import Array, namespace, possibly, select, take
from jaxfr._src.trees import PyTree


class Tally(NamedTuple):
    """Kept by `Objective`. A solver passes it along, and may read it."""

    x: Array  # the best point, flat
    fun: Array  # its value; inf until a finite one is seen
    aux: PyTree
    nfev: Array
    njev: Array
    bad_grads: Array  # points off the bounds with a finite value and a gradient that is not

    def uncounted(self) -> "Tally":
        """The same best point with zero counts, for work that `merge` will add back."""
        zero = namespace(self.nfev).zeros_like(self.nfev)
        return self._replace(nfev=zero, njev=zero, bad_grads=zero)

    def merge(self, parts: "Tally") -> "Tally":
        """Add tallies stacked along a leading axis."""
        return self.add(*parts[:3], *(count.sum(dtype=self.nfev.dtype) for count in parts[3:]))

    def add(
        self, points: Array, values: Array, aux: PyTree, nfev: Any, njev: Any, bad_grads: Any = 0
    ) -> "Tally":
        """Take note of evaluated points. Of equal values the earliest is kept."""
        best, index = self[:3], 0 if len(values) == 1 else values.argmin()
        if possibly(lower := values[index] < self.fun):
            best = select(lower, take((points, values, aux), index), best)
        return Tally(*best, self.nfev + nfev, self.njev + njev, self.bad_grads + bad_grads)
