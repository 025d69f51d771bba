"""Which run a checkpoint belongs to, and picking that run up again."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from jaxfr._src.io.storage import FilePath, check_writable
from jaxfr._src.mapping import journal
from jaxfr._src.mapping.answers import Answers
from jaxfr._src.mapping.batch import Batch
from jaxfr._src.mapping.leaves import Leaf
from jaxfr._src.mapping.program import Program
from jaxfr._src.mapping.threads import run_blocks


class Checkpoint:
    """One call's view of its file. Only the process that `writes` changes it."""

    def __init__(self, path: FilePath, writes: bool) -> None:
        self._path, self._writes = path, writes
        if writes:
            check_writable(path)
        self._saved = journal.read_header(path)
        self._header: dict[str, Any] = {}

    def block_size(self, asked: int | None) -> int | None:
        """A resumed run keeps the blocks that it began with."""
        if self._saved is None:
            return asked
        if asked not in (None, self._saved["block_size"]):
            self._refuse(f"block_size, which was {self._saved['block_size']}")
        return self._saved["block_size"]

    def resume(self, program: Program, batch: Batch, answers: Answers) -> set[int]:
        """Put the saved blocks into `answers`, and return their numbers."""
        self._header = _describe(program, batch)
        if (saved := self._saved) is None:
            return set()

        def differs(*fields: str) -> bool:
            return any(saved.get(field) != self._header[field] for field in fields)

        if differs("count", "inputs", "data"):
            self._refuse("data or precision")
        if differs("outputs") or (differs("function") and not differs("setting")):
            self._refuse("function")
        done = set()
        for block, packed in journal.read_records(self._path, answers.block_bytes):
            if block < answers.blocks:
                answers.unpack(block, packed)
                done.add(block)
        if not done and differs("function"):
            self._saved = None  # there is nothing to keep, and its header would describe the wrong code
        elif done and (program.calls_back or differs("function")):
            self._probe(program, batch, answers, min(done))
        return done

    @contextlib.contextmanager
    def saving(self, answers: Answers) -> Iterator[Callable[[int], None]]:
        """A function that saves a finished block."""
        if not self._writes:
            yield lambda block: None
            return
        if self._saved is None:
            journal.create(self._path, self._header)
        with journal.appending(self._path, answers.block_bytes) as append:
            yield lambda block: append(block, answers.pack(block))

    def _probe(self, program: Program, batch: Batch, answers: Answers, block: int) -> None:
        """Where the code cannot tell whether the function is the same, a saved block's values decide."""
        saved = [view.copy() for view in answers.rows(block)]
        run_blocks(program, batch, answers, [block])
        if not all(map(_agree, answers.rows(block), saved)):
            self._refuse("function, or one that gives other values here")
        answers.put(block, saved)

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"{self._path} is a checkpoint of another run (different {what}). "
            "Repeat the call that wrote it, or choose a new path."
        )


def _describe(program: Program, batch: Batch) -> dict[str, Any]:
    def outline(leaves: list[Leaf]) -> list[dict[str, Any]]:
        return [{"name": leaf.name, "dtype": leaf.dtype.name, "shape": list(leaf.shape)} for leaf in leaves]

    return {
        "count": batch.count,
        "block_size": program.size,
        "inputs": outline(batch.leaves),
        "outputs": outline(program.outputs),
        "data": batch.digest(),
        "function": program.digest(),
        # What changes the code of a function that has not changed.
        "setting": {
            "jax": jax.__version__,
            "jaxfr": jaxfr.__version__,
            "platform": program.devices[0].platform,
            "devices": [len(program.devices), jax.device_count()],
        },
    }


def _agree(now: np.ndarray, then: np.ndarray) -> bool:
    """Floats must share half their digits, which is all that a minimiser's position has."""
    if not jnp.issubdtype(now.dtype, jnp.inexact):
        return np.array_equal(now, then)
    tolerance = float(jnp.finfo(now.dtype).eps) ** 0.5
    now, then = now.astype(complex), then.astype(complex)
    typical = np.median(np.abs(then[np.isfinite(then)])) if np.isfinite(then).any() else 0.0
    return np.allclose(now, then, rtol=tolerance, atol=tolerance * typical, equal_nan=True)
