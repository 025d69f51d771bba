"""Which descent suits an objective."""

from jaxfr._src.core.objective import Objective
from jaxfr._src.descent.conjugate import fletcher_reeves, polak_ribiere
from jaxfr._src.descent.directions import BFGS, Conjugate, LimitedBFGS, Rule
from jaxfr._src.descent.lane import Descent

SMALL = 32  # up to this n, dense matrices, log scales and screening pay for themselves
CONJUGATE = {"fletcher-reeves": Conjugate(fletcher_reeves), "polak-ribiere": Conjugate(polak_ribiere)}
DIRECTIONS = ("quasi-newton", *CONJUGATE)


def descent_for(objective: Objective, direction: str) -> Descent:
    small = objective.n <= SMALL
    quasi_newton: Rule = BFGS() if small else LimitedBFGS()
    return Descent(CONJUGATE.get(direction, quasi_newton), log_scales=small)
