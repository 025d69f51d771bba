"""Saving a run as it goes, and picking it up again."""

import os
import time
from typing import Any

import jax
import numpy as np

from jaxfr._src.arrays.portable import namespace
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.feasibility import Standing
from jaxfr._src.problem.layout import as_rows, flat_numbers
from jaxfr._src.problem.precision import warn
from jaxfr._src.results import storage, upgrade
from jaxfr._src.results.result import Result
from jaxfr._src.run.identity import describe, gives_values
from jaxfr._src.run.loop import Call, Inputs, Loop, Run
from jaxfr._src.run.processes import from_everyone, is_leader, on_every_device
from jaxfr._src.search.minima import Points
from jaxfr._src.settings import is_rate
from jaxfr._src.solver import State, Status, trait
from jaxfr._src.trees import PyTree

SAVE_SECONDS = 0.5
SAVING_SHARE = 0.02  # saves are spaced further if they would take more of the run than this


class Checkpoint:
    """One call's view of its checkpoint file."""

    def __init__(self, path: storage.FilePath, loop: Loop, inputs: Inputs) -> None:
        self._path, self._loop, self._inputs = path, loop, inputs
        self._leader = is_leader(self._loop.mesh)
        if self._leader:
            storage.check_writable(path)
        solver = loop.solver(inputs)
        sizes = (
            {name: value for name, value in vars(solver).items() if not is_rate(value)}
            if trait(solver, "portable")
            else None
        )
        self._notes: dict[str, Any] = describe(loop, inputs) | {"sizes": sizes}
        self._witness: Any = None  # an early (x, value, draw), by which to know the function again
        self._unsaved: tuple[Run, Result] | None = None
        self._due = 0.0
        self._saved_nit = 0

    def resume(self, fresh: Run) -> Run:
        """The saved run, or `fresh` if there is no file yet."""
        from_everyone(self._loop.mesh, 0)  # the leader may still be saving the last call
        run = self._read(fresh) if os.path.exists(self._path) else fresh
        self._saved_nit = int(run.nit)
        if np.ptp(from_everyone(self._loop.mesh, self._saved_nit)):
            raise ValueError(f"The processes see different files at {self._path}. Use a shared file system.")
        return run

    def offer(self, run: Run, result: Result) -> None:
        """Take note of a finished slice, and save it if a save is due."""
        if self._witness is None or not np.isfinite(self._witness[1]).all():
            self._witness = (run.state.tally.x, _outputs(run.state.tally), run.draw)
        self._unsaved = run, result
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved is None or not self._leader or int(self._unsaved[0].nit) == self._saved_nit:
            return
        (run, result), began = self._unsaved, time.monotonic()
        private = {"state": _by_name(_private(run)), "draw": run.draw, "kept": run.kept}
        private["witness"] = self._witness
        if self._loop.model.constrained or self._inputs.box.integer is not None:
            # The result shows neither the scores of infeasible points, nor members that are not whole.
            private["core"] = jax.tree.leaves(_core(run))
        storage.write(self._path, result, self._notes, private)
        self._unsaved, self._saved_nit = None, int(run.nit)
        self._due = time.monotonic() + max(SAVE_SECONDS, (time.monotonic() - began) / SAVING_SHARE)

    def _read(self, fresh: Run) -> Run:
        result, notes, private = storage.read(self._path)
        xp = namespace(fresh.nit)
        if notes is None:
            raise ValueError(
                f"{self._path} is a saved result, not a checkpoint. Pass its x as x0, with a new path."
            )
        model = self._loop.model
        notes = upgrade.notes(notes, bool(model.is_fit or model.constrained or model.on_host))
        problem, saved = self._notes["problem"], notes["problem"]
        if changed := [name for name, now in problem.items() if saved.get(name, now) != now]:
            self._refuse(changed)
        core = private.get("core") or jax.tree.leaves(
            (
                flat_numbers(result.x),
                result.fun,
                result.aux,
                as_rows(result.population),
                result.population_fun,
            )
        )
        x, fun, aux, population, values = jax.tree.unflatten(jax.tree.structure(_core(fresh)), core)
        tally = Tally(x, fun, aux, result.nfev, result.njev, result.bad_grads)
        if notes["function"] is None or notes["function"] != self._notes["function"]:
            # Code can change with no change of function, as JAX's own does: values decide.
            points = private["witness"], (tally.x, _outputs(tally), private["draw"])
            known = [point for point in points if np.isfinite(point[1]).all()]
            if not known:
                return fresh  # there is nothing to know the function by, and nothing to lose
            if not gives_values(self._loop, self._inputs, known):
                self._refuse(["values of fun"])
        self._witness = private["witness"]

        # With the same settings, the lanes may still differ: the device and the engine choose their number.
        any_width = self._notes["sizes"] is not None and notes["sizes"] == self._notes["sizes"]
        (name, version), (saved_name, saved_version) = self._notes["solver"], notes["solver"]
        earlier = saved_version in trait(self._loop.solver(self._inputs), "resumes")
        leaves = upgrade.state(private["state"], _by_name(_private(fresh)), earlier)
        state = _restored(_private(fresh), leaves, any_width)
        if (
            state is None
            or saved_name != name
            or not (earlier or saved_version == version)
            or not (any_width or values.shape == fresh.state.values.shape)
        ):
            warn(
                f"{self._path} was written by {saved_name} with other sizes or another state. "
                "The search starts again from its best point, and keeps its counts and history."
            )
            state = self._begun_again(xp, *jax.tree.map(xp.asarray, (tally, Points(population, values))))
        else:
            state = state._replace(tally=tally, population=population, values=values)
            if notes["rates"] != self._notes["rates"]:  # its stopping test has to be met anew
                state = state._replace(status=np.int32(Status.RUNNING))
        run = Run(state, result.nit, result.history, private["kept"], private["draw"], fresh.periodic)
        return on_every_device(self._loop.mesh, jax.tree.map(xp.asarray, run))

    def _begun_again(self, xp: Any, tally: Tally, saved: Points) -> State:
        """A fresh state whose guess is the best point. The solver may take the population too."""

        def begin(inputs: Inputs, tally: Tally, saved: Points) -> State:
            state = self._loop.bound(Call.start)(
                inputs._replace(box=inputs.box._replace(guess=tally.x))
            ).state
            state = state._replace(tally=tally.merge(jax.tree.map(lambda leaf: leaf[None], state.tally)))
            return trait(self._loop.solver(inputs), "adopting")(state, saved)

        with np.errstate(all="ignore"):
            return (begin if xp is np else jax.jit(begin))(self._inputs, tally, saved)

    def _refuse(self, changed: list[str]) -> None:
        raise ValueError(
            f"{self._path} is a checkpoint of another problem (different {', '.join(changed)}). "
            "Repeat the call that wrote it, or choose a new path."
        )


def is_in_float32(path: storage.FilePath | None) -> bool:
    """Whether it is a checkpoint whose run has to carry on in float32, as it began."""
    notes = storage.read(path)[1] if path is not None and os.path.isfile(path) else None
    return notes is not None and "float32" in notes["problem"]["shape or dtype of x"]


def _core(run: Run) -> PyTree:
    return *run.state.tally[:3], run.state.population, run.state.values


def _outputs(tally: Tally) -> Any:
    """The value at the best point; under constraints, a vector that holds theirs too."""
    return tally.aux.outputs if isinstance(tally.aux, Standing) else tally.fun


def _private(run: Run) -> PyTree:
    """The state, less what the stable core of the file holds."""
    return run.state._replace(tally=None, population=None, values=None)  # type: ignore[arg-type]


def _by_name(tree: PyTree) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _restored(fresh: PyTree, saved: dict[str, Any], any_width: bool) -> PyTree:
    """The saved leaves in the structure of `fresh`, or None if their names, shapes or dtypes differ."""
    wanted = _by_name(fresh)

    def types(leaves: dict[str, Any]) -> dict[str, Any]:
        return {name: (leaf.shape[any_width:], str(leaf.dtype)) for name, leaf in leaves.items()}

    if types(saved) != types(wanted):
        return None
    return jax.tree.unflatten(jax.tree.structure(fresh), [saved[name] for name in wanted])
