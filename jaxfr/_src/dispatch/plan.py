"""The one place that chooses what runs a call: the solver, its width, and the engine.

docs/engines.md states the same choice as a table. Counts decide and the clock does not, so that a call always
gives one answer. The precision is settled earlier, in `calling.entry`, since the functions are traced in it.
"""

import dataclasses
import enum
import math
from typing import Any

import jax

from jaxfr._src.compiler.arrays import FEW
from jaxfr._src.dispatch.solvers import in_kernel, solver_for
from jaxfr._src.engines.cores import OnEveryCore
from jaxfr._src.engines.engine import Engine
from jaxfr._src.engines.host import Host
from jaxfr._src.engines.kernel import OnePoint, Rows
from jaxfr._src.engines.xla import Xla
from jaxfr._src.evaluation.device import on_accelerator
from jaxfr._src.evaluation.evaluator import Evaluator
from jaxfr._src.evaluation.model import Model
from jaxfr._src.evaluation.width import lanes_for
from jaxfr._src.jaxprs import products
from jaxfr._src.run.loop import MOST_EVALS, Inputs, Loop
from jaxfr._src.search.opening import Opening
from jaxfr._src.search.periods import worth_a_look
from jaxfr._src.settings import is_rate
from jaxfr._src.solver import Solver, trait
from jaxfr._src.trees import combine, is_traced, partition

ENGINES = ("auto", "host", "kernel", "xla")
# The host hands a run to XLA once it has spent about what compiling costs: after this many rounds, or half as
# many at this n.
HANDOVER, HALVED_AT = 1500, 1000
# NumPy pays for each call, not each lane. So a long search ends far sooner in this many, up to this n.
HOST_LANES, WIDEN_UP_TO = 64, 256
MOST_COORDINATES = 2**17  # in all the members of a batch, beyond which XLA's compiling repays itself
FEWEST_MEMBERS = 2048  # with fewer, the host has answered before a kernel is compiled
MOST_HANDED_TO_HOST = 2048  # members that a kernel leaves open: more repay XLA, which uses every core
XLA_BLOCK = 256  # members in a call: several of XLA's own blocks, so that those stay full
ELEMENTS, VECTOR = 1024, 16  # of a model's largest array for each member, up to a vector of members
BESIDE_ACCELERATOR = 2**20  # numbers in a Jacobian, which a CPU works through in about a millisecond
AMPLE = 2**17  # evaluations: in a smaller budget, an opening could take the share of the scans or of breeding


class Way(enum.Enum):
    SLICES = enum.auto()  # one problem, between whose steps Python can act
    BATCH = enum.auto()  # the members behind a vmap, whose values are in sight
    TRACED = enum.auto()  # one jitted function, which learns the size of its batch only from vmap


@dataclasses.dataclass(frozen=True)
class Plan:
    loop: Loop  # with the solver and its width
    way: Way
    engine: Any  # an `Engine`, for whatever no kernel solves
    kernel: Loop | None = None  # what a kernel runs first, if the compiler can read it,
    fewest: int = 0  # for a batch of at least so many
    insists: bool = False  # whether it must
    on_cpu: bool = False  # although the default device is an accelerator

    @property
    def hands_on(self) -> bool:
        """Whether a kernel only opens the search."""
        return self.kernel is not None and self.kernel.opens

    def engine_for_open(self, members: int) -> Engine:
        """What carries on the members that an opening has left open, outside jit."""
        return Host(self.loop) if members <= MOST_HANDED_TO_HOST else OnEveryCore(Xla(self.loop), XLA_BLOCK)

    def repays_a_kernel(self, members: int) -> bool:
        """Outside jit, where the host could begin at once."""
        on_cpu = not self.loop.evaluator.wide
        return self.kernel is not None and on_cpu and members >= max(FEWEST_MEMBERS, self.fewest)


def make_plan(
    loop: Loop, inputs: Inputs, engine: str, watched: list[str], traced: bool, members: int | None
) -> tuple[Plan, Inputs]:
    """The plan, and the inputs with the numbers of its solver.

    `members` is 1 for a single problem, and None if the values of the inputs cannot be seen.
    """
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {', '.join(ENGINES)}; got {engine!r}.")
    model, n, solver = loop.model, loop.model.layout.size, combine(inputs.rates, loop.solver_static)

    # The device, and so the width.
    wide, devices = on_accelerator(inputs.data, loop.mesh), loop.mesh.size if loop.mesh else 1
    on_cpu = wide and engine == "auto" and not (traced or loop.mesh) and _answers_first_on_cpu(model, solver)
    wide, axes = wide and not on_cpu, tuple(loop.mesh.axis_names) if loop.mesh else ()
    lanes = lanes_for(n, wide, devices)
    loop = loop.evaluated_by(Evaluator, wide=wide, lanes=lanes, axes=axes, devices=devices)

    # The solver.
    on_host, sizing = _runs_on_host(engine, loop, solver, members), loop.sizing(inputs)
    solver = solver_for(solver, sizing, plain=on_host and not traced)
    rates, static = partition(solver, is_rate)
    finds_periods = not is_traced(inputs.max_evals) and worth_a_look(sizing)
    loop = dataclasses.replace(loop, solver_static=static, finds_periods=finds_periods)
    inputs = inputs._replace(rates=rates)

    # The engine.
    plan = _with_kernel(Plan(loop, Way.TRACED, Xla(loop), on_cpu=on_cpu), inputs, solver, engine, watched)
    if traced and members and plan.repays_a_kernel(members):
        rest = Host(loop) if members * n <= MOST_COORDINATES else OnEveryCore(Xla(loop), XLA_BLOCK)
        return dataclasses.replace(plan, way=Way.BATCH, engine=rest), inputs
    if on_host:
        way = Way.SLICES if not traced else Way.BATCH
        handover = HANDOVER * HALVED_AT // (HALVED_AT + n)
        host = Host(
            loop,
            HOST_LANES if n <= WIDEN_UP_TO and not model.on_host else 0,
            handover if engine == "auto" and not model.on_host else MOST_EVALS,
        )
        return dataclasses.replace(plan, way=way, engine=host), inputs
    in_slices = not traced and not (plan.insists and plan.kernel)
    return dataclasses.replace(plan, way=Way.SLICES if in_slices else Way.TRACED), inputs


def _answers_first_on_cpu(model: Model, solver: Solver) -> bool:
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
    is_small = model.footprint * model.layout.size <= BESIDE_ACCELERATOR
    return has_cpu and is_small and trait(solver, "portable") and not getattr(solver, "lanes", None)


def _runs_on_host(engine: str, loop: Loop, solver: Solver, members: int | None) -> bool:
    obstacles = {
        "under jit or scan, or on sharded data, where the run is traced": not members,
        "with a mesh, over which only a compiled program can be spread": loop.mesh is not None,
        f"with {type(solver).__name__}, which is written in JAX alone": not trait(solver, "portable"),
    }
    repaid = members != 1 and (members or 0) * loop.model.layout.size > MOST_COORDINATES
    suits = bool(loop.model.on_host) or not (loop.evaluator.wide or repaid)
    return _takes("host", engine, obstacles, suits)


def _with_kernel(plan: Plan, inputs: Inputs, solver: Solver, engine: str, watched: list[str]) -> Plan:
    loop, model, insists = plan.loop, plan.loop.model, engine == "kernel"
    stand_in, by_rows = in_kernel(solver, loop.sizing(inputs)), trait(solver, "maps_rows")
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
    # A kernel's vectors run across members, and XLA's along the data. No kernel has been run on a GPU.
    fewest = math.ceil(model.footprint / ELEMENTS)
    suits = not loop.evaluator.wide and fewest <= VECTOR and products(model.jaxpr, FEW) <= ELEMENTS
    if not _takes("kernel", engine, obstacles, suits):
        return plan
    if by_rows:
        loop = loop.evaluated_by(Rows, insists=insists)
        return dataclasses.replace(plan, loop=loop, engine=Xla(loop))
    static, opens = partition(stand_in, is_rate)[1], isinstance(stand_in, Opening)
    kernel = dataclasses.replace(loop.evaluated_by(OnePoint), solver_static=static, opens=opens)
    taken = dataclasses.replace(plan, kernel=kernel, insists=insists)
    if insists:
        return taken
    ample = not is_traced(inputs.max_evals) and inputs.max_evals >= AMPLE and inputs.box.integer is None
    if model.layout.size > FEW or (opens and not ample):
        return plan
    # For one member, an opening would only add to the time that XLA takes to compile the rest.
    return dataclasses.replace(taken, fewest=max(fewest, 1 + opens))


def _takes(name: str, engine: str, obstacles: dict[str, Any], suits: bool) -> bool:
    obstacle = next((words for words, applies in obstacles.items() if applies), None)
    if engine == name and obstacle:
        raise ValueError(f"engine={name!r} cannot be used {obstacle}. Leave engine as 'auto'.")
    return engine == name or (engine == "auto" and not obstacle and suits)
