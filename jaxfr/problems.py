"""The paper's thirteen test problems, at any size, with their boxes and minima.

>>> import jaxfr
>>> problem = jaxfr.problems.get("rastrigin", 5, shift=1)
>>> result = jaxfr.minimize(problem.fun, problem.lower, problem.upper)
>>> bool(result.fun < problem.minimum + 1e-4)
True
"""

from jaxfr._src.paper.problems import NAMES, Problem, get

__all__ = ["NAMES", "Problem", "get"]
