"""Which engine runs a call, and the host's way to run one: in NumPy, with only fun compiled."""

import math

import jax
import numpy as np

from jaxfr._src.io.result import Result
from jaxfr._src.run.finish import finish, in_jax
from jaxfr._src.run.loop import MOST_EVALS, Call, Ending, Inputs, Loop, Run
from jaxfr._src.run.program import Advance, program_for
from jaxfr._src.solver import Solver, trait

ENGINES = ("auto", "host", "xla")
# "auto" hands a run to XLA once the host has spent about what compiling costs: after this many rounds, or
# half as many at this n. Counts decide and the clock does not, so that a call always gives one answer.
HANDOVER, HALVED_AT = 1500, 1000
SURELY_FITS = 2**20  # numbers in a first step, below which the host does not trace the state to weigh it


def runs_on_host(engine: str, loop: Loop, solver: Solver, traced: bool) -> bool:
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {', '.join(ENGINES)}; got {engine!r}.")
    obstacles = {
        "under jit, vmap, grad, scan or jaxfr.map, where the run is traced": traced,
        "with a mesh, over which only a compiled program can be spread": loop.mesh is not None,
        f"with {type(solver).__name__}, which is written in JAX alone": not trait(solver, "portable"),
    }
    obstacle = next((words for words, applies in obstacles.items() if applies), None)
    if engine == "host" and obstacle:
        raise ValueError(f"engine='host' cannot be used {obstacle}. Leave engine as 'auto'.")
    return engine == "host" or (
        engine == "auto" and not obstacle and (not loop.wide or bool(loop.model.on_host))
    )


def for_host(inputs: Inputs) -> Inputs:
    """The data goes to fun's device once, and everything else stays in NumPy."""
    return jax.tree.map(np.asarray, inputs._replace(data=([], [])))._replace(data=jax.device_put(inputs.data))


class Host:
    """What `Program` is to the xla engine, for one call."""

    def __init__(self, loop: Loop, inputs: Inputs, hands_over: bool) -> None:
        self.loop, self.seconds_per_step, self._handover = loop, math.inf, MOST_EVALS
        with np.errstate(all="ignore"):
            self._call = Call(loop, inputs)
        if hands_over and not loop.model.on_host:
            self._handover = HANDOVER * HALVED_AT // (HALVED_AT + loop.model.layout.size)

    def check_memory(self, inputs: Inputs) -> None:
        if self._call.solver.evals(self._call.objective, None) * self.loop.model.layout.size > SURELY_FITS:
            program_for(self.loop).check_memory(inputs)

    def start(self, inputs: Inputs) -> Run:
        with np.errstate(all="ignore"):
            return self._call.start()

    def stage(self, inputs: Inputs, run: Run) -> Advance:
        return self._advance if run.nit < self._handover else program_for(self.loop).stage(inputs, run)

    def finish(self, inputs: Inputs, ending: Ending) -> Result:
        with np.errstate(all="ignore"):
            return in_jax(finish(self.loop, inputs, jax.tree.map(np.asarray, ending)))

    def _advance(self, run: Run, until: int) -> tuple[Run, Result]:
        with np.errstate(all="ignore"):  # the search counts on inf and NaN, as it does under XLA
            return self._call.advance(run, min(until, self._handover))
