"""After a proof, the places where JAX's rounding, overflow or underflow may take it far below the bound.

Bounds on all that JAX may compute are often too wide for a proof, as those of a long sum in float32 are.
But they lead to the points where JAX itself should be asked.
"""

from collections.abc import Iterator

import numpy as np

from jaxfr._src.proof.best import Best
from jaxfr._src.proof.boxes import centre
from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.intervals import Interval
from jaxfr._src.proof.program import Program
from jaxfr._src.proof.reading import Reader
from jaxfr._src.proof.search import Search
from jaxfr._src.proof.task import Task

MOST_NODES = 2000  # of the exact graph. To follow the rounding of a larger one takes seconds
STEPS = 24  # enough to close in on a needle in a few coordinates


def suspects(task: Task, best: Best, limits: Interval) -> Iterator[np.ndarray]:
    """Points that may be feasible, and lower than the gap and the rounding at the best point explain."""
    if len(task.graph.nodes) > MOST_NODES or best.value == np.inf:
        return
    program = _as_computed(task)
    rounding = best.value - program.values(best.x[program.coordinates, None]).lo[0, 0]
    search, cut = Search(program, task.lower, task.upper, limits), best.cut - best.gap - 2 * rounding
    for _ in range(STEPS):
        if search.is_over(cut) or not task.graph.clock.left:
            return
        points = centre(*search.step(cut)[0][:2])
        points = np.where(program.integer[:, None], np.rint(points), points)
        out = program.values(points)
        may_meet = (out.hi[1:] >= limits.lo[:, None]) & (out.lo[1:] <= limits.hi[:, None])
        lowest = np.where(may_meet.all(0), out.lo[0], np.inf)
        if lowest.min() < cut:
            x = best.x
            x[program.coordinates] = points[:, lowest.argmin()]
            yield x


def _as_computed(task: Task) -> Program:
    graph = Graph(task.graph.integer, task.graph.clock)
    reader = Reader(graph, rounds=True)
    outputs = reader.read(task.jaxpr)
    return Program(graph, [node for output in outputs for node in reader.computed(output).ravel().tolist()])
