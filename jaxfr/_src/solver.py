"""The protocol that every solver follows."""

import enum
import functools
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax

from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.trees import PyTree


class Status(enum.IntEnum):
    """Why a run stopped. The numbers are stored in files, and never change."""

    RUNNING = -1
    CONVERGED = 0
    TARGET = 1
    MAX_EVALS = 2
    MAX_ITER = 3
    NO_FINITE_VALUE = 4
    BAD_INPUT = 5
    BAD_GRADIENT = 6
    UNBOUNDED = 7
    CALLBACK = 8
    MAX_SECONDS = 9
    INFEASIBLE = 10


class State(NamedTuple):
    """What a solver carries from one step to the next. Shapes and dtypes must not change."""

    tally: Tally
    population: jax.Array  # (m, n)
    values: jax.Array  # (m,); inf for a member not yet evaluated
    private: PyTree = None  # whatever else the solver needs
    status: jax.Array | int = Status.RUNNING.value  # any other value ends the run
    minima: tuple[jax.Array, jax.Array] | None = None  # distinct minima and their values, best first
    keep_noise: jax.Array | bool = False  # True: the next step sees this step's noise draw
    confirmations: jax.Array | None = None  # the independent searches that reached the best minimum
    against_wall: jax.Array | None = None  # whether values that are not finite stopped the best descent
    unscanned: jax.Array | None = None  # (n,), from a solver that scans: which scans were too long to finish
    scanned: jax.Array | None = None  # and how often a scan of every parameter has found nothing lower


class Traits:
    """What a solver may declare, and what holds for one that does not.

    It may also have `suited_to(objective)`, which gives the solver to run in its place, before the run.
    """

    portable = False  # whether it is written over `objective.xp`, so that the host can run it in NumPy
    local = False  # whether it only descends from the guess
    tries_starts = False  # whether it evaluates all of `objective.guesses`, so that the loop need not
    maps_rows = False  # whether its step is all in `Objective.map`, which a kernel may then run
    version = 1  # of its private state
    # The earlier versions whose fields still mean the same; any that they lack take their first values. From
    # a checkpoint of another version, the search begins again at its best point.
    resumes: tuple[int, ...] = ()
    name: str | None = None  # by which a checkpoint knows it, if not by that of its class

    def width(self, objective: Objective) -> int:
        """How many gradients it takes at once, for which the host compiles fun."""
        return 1

    def adopting(self, state: State, saved: Any) -> State:
        """Its first state, given the population `(x, values)` of a checkpoint whose state it cannot use."""
        return state


def trait(solver: Any, name: str) -> Any:
    """A member of `Traits`, as `solver` has it."""
    default = getattr(Traits, name)
    return getattr(solver, name, functools.partial(default, solver) if callable(default) else default)


def written_by(cls: type, solver: Any) -> bool:
    """Whether a solver runs the code of `cls`. A subclass with its own steps may be written for JAX."""
    return all(getattr(type(solver), name) is getattr(cls, name) for name in ("init", "step", "evals"))


@runtime_checkable
class Solver(Protocol):
    """Three pure methods, which give a solver the loop, batching, checkpoints and derivatives.

    It may also declare any of the members of `Traits`.
    """

    def init(self, objective: Objective, key: jax.Array) -> State:
        """The first state. It or the first step must evaluate the guess: see `Objective.starts`."""
        ...

    def step(self, objective: Objective, state: State, key: jax.Array) -> State:
        """One iteration, with a fresh key."""
        ...

    def evals(self, objective: Objective, state: State | None) -> int | jax.Array:
        """The most that the next step adds to nfev; for None, `init` and the first step together."""
        ...
