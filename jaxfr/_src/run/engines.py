"""Which engine runs a call, and the host's way to run one: in NumPy, with only fun compiled."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxfr._src.compiler.arrays import FEW
from jaxfr._src.engine.footprint import products
from jaxfr._src.engine.host_batch import HostBatch
from jaxfr._src.engine.model import Model
from jaxfr._src.implicit.active import Active
from jaxfr._src.io.result import Result
from jaxfr._src.portable import members
from jaxfr._src.portable.cohort import Cohort, among, current
from jaxfr._src.portable.lockstep import in_groups
from jaxfr._src.portable.members import Members
from jaxfr._src.run.eager import Opened
from jaxfr._src.run.finish import Solved, finish
from jaxfr._src.run.loop import MOST_EVALS, Call, Ending, Inputs, Loop, Run
from jaxfr._src.run.program import Advance, program_for
from jaxfr._src.settings import is_rate
from jaxfr._src.solver import Solver, trait
from jaxfr._src.trees import is_traced, partition

ENGINES = ("auto", "host", "kernel", "xla")
# "auto" hands a run to XLA once the host has spent about what compiling costs: after this many rounds, or
# half as many at this n. Counts decide and the clock does not, so that a call always gives one answer.
HANDOVER, HALVED_AT = 1500, 1000
MOST_COORDINATES = 2**17  # in all the members of a batch, beyond which compiling repays itself
GROUP_COORDINATES = 2**13  # and in those that the host runs at once, whose arrays then stay in the cache
ELEMENTS, MOST_LANES = 1024, 16  # of a model's largest array for each member, up to a vector of members
BESIDE_ACCELERATOR = 2**20  # numbers in a Jacobian, which a CPU works through in about a millisecond
AMPLE = 2**17  # evaluations: in a smaller budget, an opening could take the share of the scans or of breeding
SURELY_FITS = 2**20  # numbers in a first step, below which the host does not trace the state to weigh it


def runs_on_host(engine: str, loop: Loop, solver: Solver, members: int | None) -> bool:
    """`members` is 1 for a single problem, and None where the values of the inputs cannot be seen."""
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {', '.join(ENGINES)}; got {engine!r}.")
    obstacles = {
        "under jit or scan, or on sharded data, where the run is traced": not members,
        "with a mesh, over which only a compiled program can be spread": loop.mesh is not None,
        f"with {type(solver).__name__}, which is written in JAX alone": not trait(solver, "portable"),
    }
    obstacle = next((words for words, applies in obstacles.items() if applies), None)
    if engine == "host" and obstacle:
        raise ValueError(f"engine='host' cannot be used {obstacle}. Leave engine as 'auto'.")
    repaid = members != 1 and (members or 0) * loop.model.layout.size > MOST_COORDINATES
    suits = bool(loop.model.on_host) or not (loop.wide or repaid)
    return engine == "host" or (engine == "auto" and not obstacle and suits)


def with_kernel(engine: str, loop: Loop, inputs: Inputs, solver: Solver, watched: list[str]) -> Loop:
    """The loop, with what a kernel would run for it if nothing is known to stand in the way."""
    objective, model, insists = loop.sizing(inputs), loop.model, engine == "kernel"
    stand_in, by_rows = trait(solver, "in_kernel")(objective), trait(solver, "maps_rows")
    obstacles = {
        "with a small max_evals, or with a solver other than Memetic, Multistart, Local and PBFRM": (
            stand_in is None and not by_rows
        ),
        "with constraints": model.constrained,
        "with a stochastic function": model.stochastic,
        "with a function that calls back into Python": model.differences or model.on_host,
        "with a mesh": loop.mesh is not None,
        f"with {' or '.join(watched)}": watched and not by_rows,
    }
    obstacle = next((words for words, applies in obstacles.items() if applies), None)
    if insists and obstacle:
        raise ValueError(f"engine='kernel' cannot be used {obstacle}. Leave engine as 'auto'.")
    if not insists and (engine != "auto" or obstacle or loop.wide):  # it has never been run on a GPU
        return loop
    if by_rows:
        return dataclasses.replace(
            loop, maps_in_kernel=insists or is_small(model, MOST_LANES), insists=insists
        )
    ample = not is_traced(inputs.max_evals) and inputs.max_evals >= AMPLE and inputs.box.integer is None
    if insists or (objective.n <= FEW and (stand_in is solver or ample)):
        return dataclasses.replace(loop, in_kernel=partition(stand_in, is_rate)[1], insists=insists)
    return loop


def is_small(model: Model, members: int) -> bool:
    """Whether a kernel, whose vectors run across members, beats XLA, whose vectors run along the data."""
    is_short = model.footprint <= ELEMENTS * min(members, MOST_LANES)
    return is_short and products(model.jaxpr.jaxpr, FEW) <= ELEMENTS


def stays_on_cpu(engine: str, model: Model, solver: Solver) -> bool:
    """Whether a plain call beside an accelerator is small enough for the CPU to have answered first."""
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
    fits = model.footprint * model.layout.size <= BESIDE_ACCELERATOR
    return (
        engine == "auto"
        and has_cpu
        and fits
        and trait(solver, "portable")
        and not getattr(solver, "lanes", 0)
    )


def solve_batch(loop: Loop, batch: Opened) -> Solved:
    """Run a batch on the host, and return NumPy arrays with a row for each member."""
    data = jax.device_put(batch.tree.data)
    loop = dataclasses.replace(
        loop, batch=HostBatch(loop.model, data, tuple(jax.tree.leaves(batch.batched.data)), batch.members)
    )

    def solve() -> Any:
        def lifted(leaf: Any, batched: bool) -> Members:
            return members.from_rows(np.asarray(leaf)[current().ids] if batched else np.asarray(leaf)[None])

        inputs = jax.tree.map(lifted, *(each._replace(data=None) for each in (batch.tree, batch.batched)))
        inputs = inputs._replace(data=loop.batch.example)  # type: ignore[union-attr]
        return Solved.of(loop, inputs, Call(loop, inputs).solve())

    with among(Cohort(np.arange(batch.members))), np.errstate(all="ignore"):
        found = in_groups(solve, GROUP_COORDINATES // loop.model.layout.size)
        return jax.tree.map(lambda leaf: members.rows_of(members.own(leaf))[: batch.members], found)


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

    def finish(self, inputs: Inputs, ending: Ending) -> tuple[Result, Active | None]:
        with np.errstate(all="ignore"):
            return finish(self.loop, inputs, jax.tree.map(np.asarray, ending))

    def _advance(self, run: Run, until: int) -> tuple[Run, Result]:
        with np.errstate(all="ignore"):  # the search counts on inf and NaN, as it does under XLA
            return self._call.advance(run, min(until, self._handover))
