"""The options of `minimize`, which the fits take too, and their checks."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh

from jaxfr._src.memetic.solver import Memetic
from jaxfr._src.noise.samples import checked_samples
from jaxfr._src.problem.constraint import Constraint, as_constraints
from jaxfr._src.results.result import Result
from jaxfr._src.run.loop import MOST_EVALS
from jaxfr._src.run.slices import Watch
from jaxfr._src.settings import real_number, whole_number
from jaxfr._src.solver import Solver
from jaxfr._src.trees import PyTree, is_traced


@dataclasses.dataclass(frozen=True)
class Options:
    """As `minimize` describes them."""

    x0: PyTree
    starts: PyTree
    args: Any
    constraints: list[Constraint]
    integrality: PyTree
    periodic: PyTree
    solver: Solver
    key: Any
    max_evals: Any  # an int32
    target: Any
    has_aux: bool
    stochastic: bool
    samples: int | None
    chunk_size: int | None
    mesh: Mesh | None
    watch: Watch
    engine: str

    @staticmethod
    def checked(
        *,
        solver: Any,
        progress: bool,
        callback: Callable[[Result], Any] | None,
        max_seconds: float | None,
        checkpoint: str | os.PathLike[str] | None,
        mesh: Mesh | None,
        samples: int | None,
        stochastic: bool,
        constraints: Any,
        chunk_size: int | None,
        max_evals: Any,
        **as_given: Any,
    ) -> "Options":
        return Options(
            solver=_checked_solver(solver),
            watch=_checked_watch(progress, callback, max_seconds, checkpoint),
            mesh=_checked_mesh(mesh),
            samples=checked_samples(samples, stochastic),
            stochastic=bool(stochastic),
            constraints=list(as_constraints(constraints)),
            chunk_size=None if chunk_size is None else whole_number("chunk_size", chunk_size),
            max_evals=_budget(max_evals),
            **as_given,
        )


def _checked_solver(solver: Any) -> Solver:
    if solver is None:
        return Memetic()
    if isinstance(solver, type):
        raise TypeError(f"solver must be an instance: write {solver.__name__}(), with brackets.")
    if not all(callable(getattr(solver, name, None)) for name in ("init", "step", "evals")):
        raise TypeError(f"solver must have init, step and evals, as jaxfr.PBFRM() has; got {solver!r}.")
    return solver


def _checked_watch(progress: Any, callback: Any, max_seconds: Any, checkpoint: Any) -> Watch:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far; got {callback!r}.")
    if max_seconds is not None and real_number("max_seconds", max_seconds) < 0:
        raise ValueError(f"max_seconds must not be negative; got {max_seconds}.")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file; got {checkpoint!r}.")
    return Watch(bool(progress), callback, max_seconds, checkpoint)


def _checked_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return mesh
    # Explicit axes can only be differentiated inside jax.set_mesh, and here they make no difference.
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _budget(max_evals: Any) -> Any:
    if is_traced(max_evals):
        return jnp.minimum(jnp.reshape(max_evals, ()), MOST_EVALS - 127).astype(jnp.int32)  # exact in float32
    if max_evals is None or real_number("max_evals", max_evals) >= MOST_EVALS:
        return np.int32(MOST_EVALS)
    return np.int32(whole_number("max_evals", max_evals, least=0))
