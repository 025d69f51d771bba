"""The parts of the paper's method, each of which a function of your own can replace."""

from jaxfr._src.descent.conjugate import fletcher_reeves, polak_ribiere
from jaxfr._src.paper.operators import (
    arithmetic_crossover,
    exponential_ranking,
    heuristic_crossover,
    nonuniform_mutation,
)

__all__ = [
    "arithmetic_crossover",
    "exponential_ranking",
    "fletcher_reeves",
    "heuristic_crossover",
    "nonuniform_mutation",
    "polak_ribiere",
]
