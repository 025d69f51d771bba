"""Which descent suits an objective."""

from typing import Any, Protocol

import jax

from jaxfr._src.descent.conjugate import fletcher_reeves, polak_ribiere
from jaxfr._src.descent.directions import BFGS, Conjugate, LimitedBFGS
from jaxfr._src.descent.integers import WithIntegers
from jaxfr._src.descent.lagrangian import LagrangianDescent
from jaxfr._src.descent.lane import Backtracking, Lane, Tolerance
from jaxfr._src.descent.marquardt import LevenbergMarquardt
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.problem.box import Box

SMALL = 32  # up to this n, a dense inverse Hessian, log scales and screening pay for themselves
FITTED_UP_TO = 128  # and up to this n, a whole Jacobian at every tick does
CONJUGATE = {"fletcher-reeves": Conjugate(fletcher_reeves), "polak-ribiere": Conjugate(polak_ribiere)}
DIRECTIONS = ("quasi-newton", *CONJUGATE)


class Descent(Protocol):
    def start(self, box: Box, x: jax.Array, alternate: jax.Array, held: Any, /) -> Lane:
        """One lane at x. A descent that has two manners takes the second where `alternate` is true."""
        ...

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lane, tolerance: Tolerance
    ) -> tuple[Tally, Lane]:
        """Try one point in every lane."""
        ...


def descent_for(objective: Objective, direction: str) -> Descent:
    descent: Descent
    small = objective.n <= SMALL
    if objective.constrained:
        descent = LagrangianDescent(objective._model.rows)
    elif direction in CONJUGATE:
        descent = Backtracking(CONJUGATE[direction], log_scales=small)
    elif objective.n <= FITTED_UP_TO and objective._has_curvature:
        descent = Backtracking(LevenbergMarquardt(), log_scales=small, curvature=True)
    else:
        descent = Backtracking(BFGS() if small else LimitedBFGS(), log_scales=small)
    return descent if objective.box.integer is None else WithIntegers(descent)
