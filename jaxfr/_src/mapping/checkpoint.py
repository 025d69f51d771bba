"""Which run a checkpoint belongs to, and picking that run up again."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from jaxfr._src.mapping import journal
from jaxfr._src.mapping.answers import Answers
from jaxfr._src.mapping.batch import Batch
from jaxfr._src.mapping.leaves import Leaf, Rows
from jaxfr._src.mapping.program import Blockwise, Program
from jaxfr._src.mapping.threads import run_blocks
from jaxfr._src.results.storage import FilePath, check_writable
from jaxfr._src.results.upgrade import is_added, is_of_the_search

LEAST_AGREEING = 0.9  # of a block's members: a new solver may take a few to other minima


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

    def resume(self, program: Blockwise, batch: Batch, answers: Answers) -> set[int]:
        """Put the saved blocks into `answers`, and return their numbers."""
        self._header = _describe(program.traced, batch)
        if (saved := self._saved) is None:
            return set()

        def differs(*fields: str) -> bool:
            return any(saved.get(field) != self._header[field] for field in fields)

        if differs("count", "inputs", "data"):
            self._refuse("data or precision, or another mask")
        outputs, upgraded = self._header["outputs"], saved["setting"]["jaxfr"] != jaxfr.__version__
        absent = {a["name"] for a in outputs if is_added(a["name"]) and a not in saved["outputs"]}
        if [a for a in outputs if a["name"] not in absent] != saved["outputs"] or (
            differs("function") and not differs("setting")
        ):
            self._refuse("function")
        done, length = set(), program.size * sum(a.nbytes for a in program.outputs if a.name not in absent)
        for block, packed in journal.read_records(self._path, length):
            if block < answers.blocks:
                answers.unpack(block, packed, absent)
                done.add(block)
        if done and (program.traced.calls_back or differs("function")):
            self._probe(program, batch, answers, min(done), upgraded)
        if absent or (not done and differs("function")):
            self._saved = None  # its header does not describe the records to come
        return done

    @contextlib.contextmanager
    def saving(self, answers: Answers, done: set[int]) -> Iterator[Callable[[int], None]]:
        """A function that saves a finished block."""
        if not self._writes:
            yield lambda block: None
            return
        if self._saved is None:
            journal.create(self._path, self._header, ((block, answers.pack(block)) for block in done))
        with journal.appending(self._path, answers.block_bytes) as append:
            yield lambda block: append(block, answers.pack(block))

    def _probe(self, program: Blockwise, batch: Batch, answers: Answers, block: int, upgraded: bool) -> None:
        """Where the code cannot tell whether the function is the same, a saved block's values decide."""
        saved = [view.copy() for view in answers.rows(block)]
        run_blocks(program, batch, answers, [block])
        if not _agree(program.outputs, answers.rows(block), saved, upgraded):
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


def _agree(leaves: list[Leaf], now: Rows, then: Rows, upgraded: bool) -> bool:
    """Floats must share half their digits, which is all that a minimiser's position has.

    Another jaxfr searches by another path. Then only answers count, and not integers such as `nfev`.
    They must share a quarter of their digits, unless they are mere rounding beside the largest.
    """
    pairs = [
        (a, b)
        for leaf, a, b in zip(leaves, now, then, strict=True)
        if not (is_added(leaf.name) or (upgraded and is_of_the_search(leaf.name)))
    ]
    floats = [(a, b) for a, b in pairs if jnp.issubdtype(a.dtype, jnp.inexact)]
    if not (upgraded and floats) and not all(
        np.array_equal(a, b) for a, b in pairs if not jnp.issubdtype(a.dtype, jnp.inexact)
    ):
        return False
    sizes = [np.median(np.abs(b[np.isfinite(b)])) if np.isfinite(b).any() else 0.0 for _, b in floats]
    agreeing = np.True_
    for (a, b), typical in zip(floats, sizes, strict=True):
        half = float(jnp.finfo(a.dtype).eps) ** 0.5
        tolerance, floor = (half**0.5, half * max(sizes)) if upgraded else (half, 0)
        close = np.isclose(a.astype(complex), b.astype(complex), tolerance, tolerance * typical + floor, True)
        agreeing &= close.all(tuple(range(1, a.ndim)))
    return bool(np.mean(agreeing) >= (LEAST_AGREEING if upgraded else 1))
