"""An untraced call runs its loop in slices, between which Python can act."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from jaxfr._src.arrays.portable import namespace
from jaxfr._src.implicit.active import Active
from jaxfr._src.results.result import Result
from jaxfr._src.run.checkpoint import Checkpoint
from jaxfr._src.run.failure import advance_or_explain
from jaxfr._src.run.finish import in_jax
from jaxfr._src.run.loop import MOST_EVALS, Advance, Ending, Inputs, Loop, Run
from jaxfr._src.run.processes import from_everyone, is_leader
from jaxfr._src.solver import Status

SLICE_SECONDS = 0.1  # short enough to answer Ctrl-C, long enough to hide the dispatch


@dataclasses.dataclass(frozen=True)
class Watch:
    """What the user asked to happen between slices."""

    progress: bool = False
    callback: Callable[[Result], Any] | None = None
    max_seconds: float | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def asked_for(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None and value is not False]


class Stepper(Protocol):
    """How the host or XLA runs one problem."""

    loop: Loop
    seconds_per_step: float  # as last measured; it sizes the next slice

    @property
    def compilations(self) -> int: ...

    def check_memory(self, inputs: Inputs) -> None: ...

    def start(self, inputs: Inputs) -> Run: ...

    def stage(self, inputs: Inputs, run: Run) -> Advance: ...

    def finish(self, inputs: Inputs, ending: Ending) -> tuple[Result, Active | None]: ...


def run_in_slices(engine: Stepper, inputs: Inputs, watch: Watch, check: Callable[[], None]) -> Ending:
    """Carry a run to its end. `check` raises whatever went wrong on the host during a slice."""
    mesh, run, nit = engine.loop.mesh, engine.start(inputs), 0
    checkpoint = None if watch.checkpoint is None else Checkpoint(watch.checkpoint, engine.loop, inputs)
    if checkpoint:
        run = checkpoint.resume(run)
        nit = int(run.nit)
    deadline = time.monotonic() + (math.inf if watch.max_seconds is None else watch.max_seconds)
    # A fresh checkpoint is written after one step, so that a failure to write shows at once.
    steps = 1 if watch.asked_for() or mesh else _steps_for(SLICE_SECONDS, engine.seconds_per_step)
    with _progress_bar(watch.progress and is_leader(mesh), int(inputs.max_evals)) as show:
        try:
            while True:
                asked, advance, began = time.monotonic(), engine.stage(inputs, run), time.monotonic()
                deadline += began - asked  # compiling does not count
                compiled = engine.compilations
                run, result = advance_or_explain(advance, run, nit, steps, check)
                status, before, nit = int(np.asarray(result.status)), nit, int(np.asarray(result.nit))
                now = time.monotonic()
                if engine.compilations > compiled:
                    deadline += now - began
                elif nit > before:
                    engine.seconds_per_step = (now - began) / (nit - before)
                if checkpoint:
                    checkpoint.offer(run, result)
                show(result)
                stop = Status.MAX_SECONDS if now >= deadline else Status.RUNNING
                if watch.callback and _asks_to_stop(watch.callback, in_jax(result)):
                    stop = Status.CALLBACK
                wanted = min(
                    16 * steps, _steps_for(min(SLICE_SECONDS, deadline - now), engine.seconds_per_step)
                )
                steps, stop = from_everyone(mesh, 1 if watch.callback else wanted, stop).max(axis=0).tolist()
                if status != Status.RUNNING:
                    return Ending.of(run, result)
                if stop != Status.RUNNING:
                    return Ending.of(run, _stopped(result, stop))
        finally:
            if checkpoint:
                checkpoint.flush()


def _stopped(result: Result, reason: int) -> Result:
    if not np.isfinite(float(result.history.fun[-1])):
        reason = Status.INFEASIBLE if np.isfinite(float(result.fun)) else Status.NO_FINITE_VALUE
    return dataclasses.replace(result, status=namespace(result.status).full_like(result.status, reason))


def _steps_for(seconds: float, seconds_per_step: float) -> int:
    return max(1, int(seconds / max(seconds_per_step, 1e-7)))


def _asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


@contextlib.contextmanager
def _progress_bar(wanted: bool, max_evals: int) -> Iterator[Callable[[Result], None]]:
    if not wanted:
        yield lambda result: None
        return
    from tqdm.auto import tqdm  # its import looks for a notebook, which a quiet call need not pay for

    with tqdm(total=None if max_evals == MOST_EVALS else max_evals, unit=" evals", unit_scale=True) as bar:

        def show(result: Result) -> None:
            bar.set_postfix_str(f"best {float(result.fun):.8g}", refresh=False)
            bar.update(int(result.nfev) - bar.n)

        yield show
