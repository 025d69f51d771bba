"""What has been evaluated so far: the counts and the best point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.trees import PyTree, select, take


class Tally(NamedTuple):
    """Kept by `Objective`. A solver passes it along, and may read it."""

    x: jax.Array  # the best point, flat
    fun: jax.Array  # its value; inf until a finite one is seen
    aux: PyTree
    nfev: jax.Array
    njev: jax.Array
    bad_grads: jax.Array  # points with a finite value and a gradient that is not

    def uncounted(self) -> "Tally":
        """The same best point with zero counts, for work that `merge` will add back."""
        zero = jnp.zeros_like(self.nfev)
        return self._replace(nfev=zero, njev=zero, bad_grads=zero)

    def merge(self, parts: "Tally") -> "Tally":
        """Add tallies stacked along a leading axis. Of equal values the earliest is kept."""
        best = take(parts[:3], 0 if len(parts.fun) == 1 else jnp.argmin(parts.fun))
        counts = (
            mine + jnp.sum(theirs, dtype=mine.dtype) for mine, theirs in zip(self[3:], parts[3:], strict=True)
        )
        return Tally(*select(best[1] < self.fun, best, self[:3]), *counts)
