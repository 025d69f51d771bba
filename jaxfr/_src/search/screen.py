"""Starts that are the best points of even designs.

A design depends only on the key and the box, so members of a batch that share those also share the
model's values there.
"""

import numpy as np

from jaxfr._src.engine.arrays import Array
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.search import design


def by_value(
    objective: Objective, tally: Tally, shifts: Array, size: int, reach: Array | float = design.FIRST_REACH
) -> tuple[Tally, Array]:
    """The lowest point of a design of `size` for each row of `shifts`."""
    points = design.place(objective.box, design.lattices(shifts, size), reach)
    tally, values = objective.values(tally, points.reshape(-1, objective.n))
    return tally, points[np.arange(len(points)), values.reshape(-1, size).argmin(-1)]
