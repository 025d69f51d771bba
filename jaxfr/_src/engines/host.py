"""The host engine: the search in NumPy, with only the user's function compiled."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxfr._src.arrays import members
from jaxfr._src.arrays.cohort import Cohort, among, current
from jaxfr._src.arrays.lockstep import in_groups
from jaxfr._src.engines.engine import Batch
from jaxfr._src.engines.host_batch import BatchEvaluator, HostBatch
from jaxfr._src.engines.host_evaluator import HostEvaluator, compilations
from jaxfr._src.engines.program import program_for
from jaxfr._src.implicit.active import Active
from jaxfr._src.results.result import Result
from jaxfr._src.run.finish import Solved, finish
from jaxfr._src.run.loop import MOST_EVALS, Advance, Call, Ending, Inputs, Loop, Run

GROUP_COORDINATES = 2**13  # in the members that run at once, whose arrays then stay in the cache
SURELY_FITS = 2**20  # numbers in a first step, below which the state is not traced to weigh it


@dataclasses.dataclass(frozen=True)
class Host:
    loop: Loop
    most_lanes: int = 0  # to which a single search may widen
    handover: int = MOST_EVALS  # the round from which XLA carries it on

    def solve(self, batch: Batch) -> Solved:
        data, flags = jax.device_put(batch.inputs.data), tuple(jax.tree.leaves(batch.batched.data))
        whole = HostBatch(self.loop.model, data, flags, batch.size)
        loop = self.loop.evaluated_by(BatchEvaluator, batch=whole)

        def lifted(leaf: Any, batched: bool) -> members.Members:
            return members.from_rows(np.asarray(leaf)[current().ids] if batched else np.asarray(leaf)[None])

        def group() -> Solved:
            inputs = jax.tree.map(lifted, *(each._replace(data=([], [])) for each in batch[:2]))
            inputs = inputs._replace(data=whole.example)
            return Solved.of(loop, inputs, Call(loop, inputs).solve())

        with among(Cohort(np.arange(batch.size))), np.errstate(all="ignore"):
            found = in_groups(group, GROUP_COORDINATES // loop.model.layout.size)
            return jax.tree.map(lambda leaf: members.rows_of(members.own(leaf))[: batch.size], found)

    def begin(self, inputs: Inputs) -> "tuple[Steps, Inputs]":
        """The data goes to fun's device once, and everything else stays in NumPy."""
        plain = jax.tree.map(np.asarray, inputs._replace(data=([], [])))
        inputs = plain._replace(data=jax.device_put(inputs.data))
        return Steps(self, inputs), inputs


class Steps:
    """One plain call. The search counts on inf and NaN, as it does under XLA."""

    def __init__(self, host: Host, inputs: Inputs) -> None:
        self._host, self.seconds_per_step, dear = host, math.inf, bool(host.loop.model.on_host)
        self.loop = host.loop.evaluated_by(HostEvaluator, most_lanes=host.most_lanes, skips_idle=dear)
        with np.errstate(all="ignore"):
            self.call = Call(self.loop, inputs)

    @property
    def compilations(self) -> int:
        return compilations.count

    def check_memory(self, inputs: Inputs) -> None:
        rows = max(self.call.solver.evals(self.call.objective, None), self.loop.model.rows)
        if rows * self.loop.model.layout.size > SURELY_FITS:
            program_for(self._host.loop).check_memory(inputs)

    def start(self, inputs: Inputs) -> Run:
        with np.errstate(all="ignore"):
            return self.call.start()

    def stage(self, inputs: Inputs, run: Run) -> Advance:
        if run.nit < self._host.handover:
            return self._advance
        return program_for(self._host.loop).stage(inputs, run)

    def finish(self, inputs: Inputs, ending: Ending) -> tuple[Result, Active | None]:
        with np.errstate(all="ignore"):
            return finish(self.loop, inputs, jax.tree.map(np.asarray, ending))

    def _advance(self, run: Run, until: int) -> tuple[Run, Result]:
        with np.errstate(all="ignore"):
            return self.call.advance(run, min(until, self._host.handover))
