"""Drive the search until the bound meets the best point, or can rise no further."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np

from jaxfr._src.proof.audit import suspects
from jaxfr._src.proof.best import Best
from jaxfr._src.proof.boxes import Boxes, centre
from jaxfr._src.proof.intervals import EPS, Interval, down, up
from jaxfr._src.proof.limits import OutOfTime, Unprovable
from jaxfr._src.proof.parts import separate
from jaxfr._src.proof.program import Program
from jaxfr._src.proof.search import Search
from jaxfr._src.proof.task import Task, widened

GAIN = 0.1  # of the gap: a point that is lower by less is not worth a polish
FIRST_POLISH, POLISH_GROWTH = 1000, 3  # in boxes: the lowest is also polished on spec, ever more seldom
SUSPECTS = 4  # each costs a polish, and a real fall shows at the first few
RECORDED = 2**16  # the most coordinates of examined boxes that are kept, for drawing


class Prover:
    def __init__(self, task: Task, best: Best, report: Callable[[float, int], None]) -> None:
        self.task, self.best, self.report = task, best, report
        self.program, self.lower, self.upper, self.clock = (
            task.program,
            task.lower,
            task.upper,
            task.graph.clock,
        )
        self.bound, self.examined = task.span.lo, 0
        self.record = np.empty((0, 2, len(task.lower)))
        self.stuck_at: np.ndarray | None = None

    def run(self) -> None:
        self._check_value()
        with contextlib.suppress(OutOfTime):
            self._search()
        if self.bound < self.best.cut:
            self.best.search_fully(self.clock.left)
        if self.bound >= self.best.cut:
            with contextlib.suppress(OutOfTime):
                for x in itertools.islice(suspects(self.task, self.best, self._limits()), SUSPECTS):
                    self.best.polish(x, self.clock.left)
            self._check_value()
        self.bound = min(self.bound, self.best.cut)

    def _search(self) -> None:
        best, task = self.best, self.task
        search = Search(self.program, self.lower, self.upper, self._limits())
        self._keep(search.step(best.cut)[0])
        self.bound = max(self.bound, search.bound(best.cut))
        separable = len(task.outputs) == 1 and best.value < np.inf and self.bound < best.cut
        parts = separate(task.graph, task.outputs[0]) if separable else []
        if len(parts) < 2:
            return self._as_a_whole(search)
        while self._by_parts(parts) and self.bound < best.cut and self.clock.left:
            pass  # a lower point has a gap of its own, which may be smaller

    def _limits(self) -> Interval:
        """An integer cannot move a little to meet a limit, so rounding is also allowed for at its far end."""
        x, far = self.best.x, np.where(self.upper > -self.lower, self.upper, self.lower)
        integer = self.task.graph.integer
        return widened(
            self.program, self.task.limits, [x, np.where(integer & np.isfinite(far), far, x)], self.best.dtype
        )

    def _check_value(self) -> None:
        """A proof about exact arithmetic is of no use if JAX computes something else."""
        best = self.best
        exact = self.program.values(best.x[self.program.coordinates, None])
        lo, hi = exact.lo[0, 0], exact.hi[0, 0]
        if best.value < np.inf and not lo - best.gap <= best.value <= hi + best.gap:
            raise Unprovable(
                f"JAX computes {best.value:.9g} at x, where exact arithmetic gives {lo / 2 + hi / 2:.9g}. "
                "Use float64, a formula that loses less to rounding, or a larger tolerance"
            )

    def _as_a_whole(self, search: Search) -> None:
        best, tried, due, half_time = self.best, np.inf, FIRST_POLISH, self.clock.left / 2
        while not search.is_over(best.cut) and self.clock.left:
            boxes, lead = search.step(best.cut)
            self._keep(boxes)
            if lead and lead.value < min(best.value, tried) - GAIN * best.gap:
                tried = lead.value
                best.polish(self._moved(best.x, search, lead.x), self.clock.left)
            elif lead and search.examined >= due:
                due *= POLISH_GROWTH
                best.polish(self._moved(best.x, search, lead.x), self.clock.left)
            if self.clock.left < half_time:
                best.search_fully(self.clock.left / 2)
            self.bound = max(self.bound, search.bound(best.cut))
            self.report(self.bound, self.examined)
        self._note_if_stuck(search, best.cut)

    def _by_parts(self, parts: list[int]) -> bool:
        """Give each part its share of the gap. Returns whether they led to a lower point."""
        graph, best = self.task.graph, self.best
        together, x, share = Program(graph, parts), best.x, best.gap / (2 * len(parts))
        lo, hi, at = (a[together.coordinates, None] for a in (self.lower, self.upper, x))
        bounds, values = together.enclose(lo, hi).lo[together.outputs.rows, 0], together.values(at).hi[:, 0]
        self.stuck_at = None
        for i in np.flatnonzero(bounds < values - share):
            if not self.clock.left:
                break
            search = Search(Program(graph, parts[i : i + 1]), self.lower, self.upper, self.task.limits)
            while not search.is_over(values[i] - share) and self.clock.left:
                boxes, lead = search.step(values[i] - share)
                self.examined += len(boxes.bound)
                if lead and lead.value < values[i]:
                    x, values[i] = self._moved(x, search, lead.x), lead.value
                self.report(float(bounds.sum()), self.examined)
            bounds[i] = max(bounds[i], search.bound(values[i] - share))
            self._note_if_stuck(search, values[i] - share)
        self.bound = max(self.bound, down(bounds.sum() - len(parts) * up(EPS * np.abs(bounds).sum())))
        return not np.array_equal(x, best.x) and best.polish(x, self.clock.left)

    def _moved(self, x: np.ndarray, search: Search, values: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[search.program.coordinates] = values
        return x

    def _note_if_stuck(self, search: Search, cut: float) -> None:
        if search.stuck.bound[0] < cut:
            self.stuck_at = self._moved(self.best.x, search, centre(search.stuck.lo, search.stuck.hi)[:, 0])

    def _keep(self, boxes: Boxes) -> None:
        self.examined += len(boxes.bound)
        if count := min(len(boxes.bound), RECORDED // len(self.lower) - len(self.record)):
            new = np.tile([self.lower, self.upper], (count, 1, 1))
            new[:, :, self.program.coordinates] = np.transpose(boxes[:2], (2, 0, 1))[:count]
            self.record = np.concatenate([self.record, new])
