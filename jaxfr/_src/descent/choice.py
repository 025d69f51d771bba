"""Which descent suits an objective."""

from typing import Protocol

from jaxfr._src.arrays.portable import Array
from jaxfr._src.descent.backtracking import Backtracking
from jaxfr._src.descent.conjugate import fletcher_reeves, polak_ribiere
from jaxfr._src.descent.directions import BFGS, Conjugate, LimitedBFGS
from jaxfr._src.descent.integers import WithIntegers
from jaxfr._src.descent.lagrangian import LagrangianDescent
from jaxfr._src.descent.lanes import Lanes, Tolerance
from jaxfr._src.descent.marquardt import LevenbergMarquardt
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box

SMALL = 32  # up to this n, a dense inverse Hessian, log scales and screening pay for themselves
FITTED_UP_TO = 128  # and up to this n, a whole Jacobian at every tick does
CONJUGATE = {"fletcher-reeves": Conjugate(fletcher_reeves), "polak-ribiere": Conjugate(polak_ribiere)}
DIRECTIONS = ("quasi-newton", *CONJUGATE)


class Descent(Protocol):
    def start(self, box: Box, x: Array, alternate: Array, frozen: Array | None, /) -> Lanes:
        """A lane at each row of x. A descent with two manners takes the second where `alternate` is true."""
        ...

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        """Try one point in every lane."""
        ...


def takes_jacobians(objective: Objective) -> bool:
    """Whether it is a fit whose search can afford the Jacobian of its errors."""
    return objective.n <= FITTED_UP_TO and objective.has_errors


def takes_marquardt(objective: Objective) -> bool:
    """Whether it is such a fit with no constraints, which Levenberg-Marquardt steps can descend."""
    return not objective.constrained and takes_jacobians(objective)


def descent_for(objective: Objective, direction: str) -> Descent:
    descent: Descent
    small = objective.n <= SMALL
    if objective.constrained:
        descent = LagrangianDescent(objective.model.rows)
    elif direction in CONJUGATE:
        descent = Backtracking(CONJUGATE[direction], log_scales=small)
    elif takes_jacobians(objective):
        descent = LevenbergMarquardt(log_scales=small)
    else:
        descent = Backtracking(BFGS() if small else LimitedBFGS(), log_scales=small)
    return descent if objective.box.integer is None else WithIntegers(descent)
