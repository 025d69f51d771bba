"""Saving a run as it goes, and picking it up again."""

import hashlib
import os
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.layout import as_rows
from jaxfr._src.core.result import Result
from jaxfr._src.core.solver import Status
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import PyTree
from jaxfr._src.run import storage
from jaxfr._src.run.loop import Inputs, Loop, Run
from jaxfr._src.run.processes import from_everyone, is_leader, on_every_device

SAVE_SECONDS = 0.5
SAVING_SHARE = 0.02  # saves are spaced further if they would take more of the run than this


class Checkpoint:
    """One call's view of its checkpoint file."""

    def __init__(self, path: storage.FilePath, loop: Loop, inputs: Inputs) -> None:
        self._path, self._loop, self._inputs = path, loop, inputs
        self._leader = is_leader(self._loop.mesh)
        if self._leader:
            storage.check_writable(path)
        self._notes = self._describe()
        self._witness: Any = None  # an early (x, value, draw), by which to know the function again
        self._unsaved: tuple[Run, Result] | None = None
        self._due = 0.0
        self._saved_nit = 0

    def resume(self, fresh: Run) -> Run:
        """The saved run, or `fresh` if there is no file yet."""
        run = self._read(fresh) if os.path.exists(self._path) else fresh
        self._saved_nit = int(run.nit)
        if np.ptp(from_everyone(self._loop.mesh, self._saved_nit)):
            raise ValueError(f"The processes see different files at {self._path}. Use a shared file system.")
        return run

    def offer(self, run: Run, result: Result) -> None:
        """Take note of a finished slice, and save it if a save is due."""
        if self._witness is None or not np.isfinite(self._witness[1]):
            self._witness = (run.state.tally.x, run.state.tally.fun, run.draw)
        self._unsaved = run, result
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved is None or not self._leader or int(self._unsaved[0].nit) == self._saved_nit:
            return
        (run, result), began = self._unsaved, time.monotonic()
        private = {"state": jax.tree.leaves(_private(run)), "draw": run.draw, "kept": run.kept}
        private["witness"] = self._witness
        storage.write(self._path, result, {**self._notes, "state": _outline(_private(run))}, private)
        self._unsaved, self._saved_nit = None, int(run.nit)
        self._due = time.monotonic() + max(SAVE_SECONDS, (time.monotonic() - began) / SAVING_SHARE)

    def _describe(self) -> dict[str, Any]:
        model, inputs, solver = self._loop.model, self._inputs, self._loop.solver(self._inputs)
        shapes = jax.tree.map(_abstract, (inputs.box.lower, inputs.data))
        code = jax.jit(model.__call__).lower(*shapes, jax.eval_shape(jax.random.key, 0)).as_text()
        return {
            "problem": {
                "shape or dtype of x": repr((model.layout.shapes, model.layout.dtype.name)),
                "bounds": _digest(inputs.box[:2]),
                "x0": _digest(inputs.box.guess),
                "args": _digest(inputs.data[1]),
                "key": _digest(inputs.key),
                "has_aux or stochastic": repr((len(jax.tree.leaves(model.aux)), model.stochastic)),
            },
            # What a host callback computes is not in the code, so such a function is always probed.
            "function": None if "callback" in code else _digest([code.encode(), inputs.data[0]]),
            "solver": [type(solver).__name__, getattr(solver, "_state_version", 1)],
            "rates": _digest(inputs.rates),
        }

    def _read(self, fresh: Run) -> Run:
        result, notes, private = storage.read(self._path)
        if notes is None:
            raise ValueError(
                f"{self._path} is a saved result, not a checkpoint. Pass its x as x0, with a new path."
            )
        changed = [name for name, value in notes["problem"].items() if self._notes["problem"][name] != value]
        if changed:
            self._refuse(changed)
        self._witness = private["witness"]
        x: Any = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
        if notes["function"] is None or notes["function"] != self._notes["function"]:
            self._probe(self._witness, (x, result.fun, private["draw"]))

        aux = jax.tree.unflatten(jax.tree.structure(fresh.state.tally.aux), jax.tree.leaves(result.aux))
        tally = Tally(x, result.fun, aux, result.nfev, result.njev, result.bad_grads)
        if (notes["solver"], notes["state"]) == (self._notes["solver"], _outline(_private(fresh))):
            state = jax.tree.unflatten(jax.tree.structure(_private(fresh)), private["state"])
            state = state._replace(population=as_rows(result.population), values=result.population_fun)
            if notes["rates"] != self._notes["rates"]:  # its stopping test has to be met anew
                state = state._replace(status=np.int32(Status.RUNNING))
        else:
            warnings.warn(
                f"{self._path} was written by {notes['solver'][0]} with other sizes or another state. "
                "The search starts again from its best point, and keeps its counts and history.",
                stacklevel=5,
            )
            box = self._inputs.box._replace(guess=x)
            state = jax.jit(self._loop.start)(self._inputs._replace(box=box)).state
            tally = tally._replace(nfev=tally.nfev + state.tally.nfev, njev=tally.njev + state.tally.njev)
        run = Run(state._replace(tally=tally), result.nit, result.history, private["kept"], private["draw"])
        return on_every_device(self._loop.mesh, jax.tree.map(jnp.asarray, run))

    def _probe(self, *known: Any) -> None:
        """Code can change with no change of function, as JAX's own does: values decide."""
        model, inputs = self._loop.model, self._inputs
        evaluate = jax.jit(lambda x, draw, inputs: model(x, inputs.data, self._loop.noise(inputs, draw))[0])
        pairs = [
            (float(evaluate(x, draw, inputs)), float(value)) for x, value, draw in known if np.isfinite(value)
        ]
        tolerance = np.sqrt(np.finfo(model.layout.dtype).eps) * max(
            (abs(then) for _, then in pairs), default=0
        )
        if not all(abs(now - then) <= tolerance for now, then in pairs):
            self._refuse(["values of fun"])

    def _refuse(self, changed: list[str]) -> None:
        raise ValueError(
            f"{self._path} is a checkpoint of another problem (different {', '.join(changed)}). "
            "Repeat the call that wrote it, or choose a new path."
        )


def _private(run: Run) -> PyTree:
    """The state, less what the stable core of the file holds."""
    return run.state._replace(tally=None, population=None, values=None)  # type: ignore[arg-type]


def _outline(tree: PyTree) -> list[str]:
    return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, bytes):
            is_key = jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
            leaf = np.asarray(jax.random.key_data(leaf) if is_key else jnp.asarray(leaf)).tobytes()
        digest.update(leaf)
    return digest.hexdigest()
