"""Starts that are the best points of even designs.

A design depends only on the key and the box, so members of a batch that share those also share the
model's values there.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, when
from jaxfr._src.descent.choice import takes_marquardt
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.search import design
from jaxfr._src.search.linearity import linear_parameters
from jaxfr._src.search.projection import projected_along, separably_projected, structure_at, structure_evals

PROJECTED_UP_TO = 32  # parameters: with more, a design is too sparse to repay a Jacobian at each point
JUDGED_ONE_IN = 4  # of a kernel's solved points, by a robust loss: the model there is in no table


def evals(objective: Objective, starts: int, size: int) -> int:
    """The most that `best_of` can take."""
    if not projects(objective):
        return starts * size
    each = _projected_size(objective, size) * objective.evals_per_gradient
    return structure_evals(objective) + starts * max(size, each * (1 + objective.model.reweighted))


def best_of(
    objective: Objective, tally: Tally, shifts: Array, size: int, reach: Array | float = design.FIRST_REACH
) -> tuple[Tally, Array]:
    """The lowest point of a design of `size` for each row of `shifts`.

    A fit's linear parameters are solved for at each point, so a smaller design will do. Each screen
    looks for them anew, at other points, so a parameter that only seemed to be linear costs one round.
    """
    objective = _unwrapped(objective)
    box = objective.box

    def by_value(given: Any) -> tuple[Tally, Array]:
        points = design.place(box, design.lattices(shifts, size), reach).reshape(-1, objective.n)
        tally, values = objective.values(given[0], points)
        return tally, winners(points, values, len(shifts))[0]

    def by_projection(given: Any) -> tuple[Tally, Array]:
        u = design.led_by(~linear, design.lattices(shifts, _projected_size(objective, size)))
        tally, (points, values) = separably_projected(
            objective, given[0], design.place(box, u, reach).reshape(-1, objective.n), linear
        )
        if objective.model.reweighted:  # the plain sum of squares is no judge of this loss
            tally, values, _ = objective.with_errors(tally, points, lambda _: None)
        return tally, winners(points, values, len(shifts))[0]

    if not projects(objective):
        return by_value((tally,))
    anywhere = design.place(box, shifts, reach)
    tally, (_, linear, separable, *_) = structure_at(objective, tally, anywhere[0])
    return when(separable, by_projection, when(~separable, by_value, (tally, anywhere)))


def _evals_from_code(objective: Objective, starts: int, size: int) -> int:
    return starts * (2 * _projected_size(objective, size) if projects(objective) else size)


def _best_from_code(objective: Objective, tally: Tally, shifts: Array, size: int) -> tuple[Tally, Array]:
    """`best_of`, with the linear parameters that the compiler reads in the model's code."""
    if not projects(objective):
        return best_of(objective, tally, shifts, size)
    objective, size = _unwrapped(objective), _projected_size(objective, size)
    at = linear_parameters(objective)
    u = design.led_by(~np.isin(np.arange(objective.n), at), design.lattices(shifts, size))
    points = design.place(objective.box, u).reshape(-1, objective.n)
    is_robust = objective.model.parts.squares.f_scale is not None  # the plain sum would heed the outliers
    if len(at) or not is_robust:
        tally, (points, values) = projected_along(objective, tally, points, at)
    if is_robust:
        points = winners(points, values, len(points) // JUDGED_ONE_IN)[0] if len(at) else points
        tally, values = objective.values(tally, points)
    return tally, winners(points, values, len(shifts))[0]


class Screen(NamedTuple):
    evals: Callable[[Objective, int, int], int]
    best_of: Callable[[Objective, Tally, Array, int], tuple[Tally, Array]]


PROBING, FROM_CODE = Screen(evals, best_of), Screen(_evals_from_code, _best_from_code)


def _unwrapped(objective: Objective) -> Objective:
    """No point of a design wraps, and a member's own mask would end the sharing."""
    if objective.box.periodic is None:
        return objective
    return dataclasses.replace(objective, box=objective.box._replace(periodic=None).closed())


def winners(points: Array, values: Array, designs: int) -> tuple[Array, Array]:
    """The lowest point of each design, and its value."""
    best = values.reshape(designs, -1).argmin(-1) + np.arange(0, len(values), len(values) // designs)
    return points[best], values[best]


def projects(objective: Objective) -> bool:
    return objective.n <= PROJECTED_UP_TO and takes_marquardt(objective)


def _projected_size(objective: Objective, size: int) -> int:
    """Fewer coordinates are left to cover, and each point costs a Jacobian."""
    if objective.n > 8 and not objective.model.reweighted:
        return size
    return size // (8 if objective.n <= 2 else 4 if objective.n == 3 else 2)
