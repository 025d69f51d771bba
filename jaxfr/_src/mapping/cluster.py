"""Sharing the blocks among the processes of a `jax.distributed` run."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxfr._src.mapping.answers import Answers
from jaxfr._src.mapping.batch import Batch
from jaxfr._src.mapping.program import Blockwise
from jaxfr._src.mapping.sizes import thread_count
from jaxfr._src.mapping.threads import run_blocks
from jaxfr._src.run.processes import from_everyone

BLOCKS_PER_CORE = 8  # between exchanges: enough to even out slow blocks, and little to lose in a kill


@contextlib.contextmanager
def together(mesh: Mesh | None) -> Iterator[None]:
    """If the body fails in one process it fails in all, which would otherwise wait for that one."""
    try:
        yield
    except Exception:
        from_everyone(mesh, True)
        raise
    if (failed := np.flatnonzero(from_everyone(mesh, False))).size:
        raise RuntimeError(f"jaxfr.map failed in process {failed[0]}, whose own error gives the cause.")


def run_across_processes(
    mesh: Mesh,
    program: Blockwise,
    batch: Batch,
    answers: Answers,
    blocks: Sequence[int],
    finished: Callable[[int], None],
) -> None:
    """As `run_blocks`, in rounds, after each of which every process has all the round's answers."""
    if np.ptp(from_everyone(mesh, batch.count, program.size, answers.block_bytes, len(blocks)), axis=0).any():
        raise ValueError(
            "The processes disagree about the batch. Give each the same function and the whole of the "
            "same data, and keep a checkpoint on a file system that they share."
        )
    cores = from_everyone(mesh, thread_count(program.devices) * len(program.devices))[:, 0]
    turns = np.repeat(np.arange(len(cores)), cores)
    owners = np.tile(turns[np.argsort(np.concatenate([np.arange(n) for n in cores]))], BLOCKS_PER_CORE)
    for start in range(0, len(blocks), len(owners)):
        current = np.asarray(blocks[start : start + len(owners)])
        shares = [current[owners[: len(current)] == process].tolist() for process in range(len(cores))]
        # As bytes, results of any dtype cross in one exchange. None may be empty, hence the spare byte.
        packed = np.zeros((max(map(len, shares)), answers.block_bytes + 1), np.uint8)
        with together(mesh):
            run_blocks(program, batch, answers, shares[jax.process_index()])
            for row, block in zip(packed, shares[jax.process_index()], strict=False):
                row[:-1] = np.frombuffer(answers.pack(block), np.uint8)
        gathered = multihost_utils.process_allgather(packed)
        with together(mesh):
            for share, rows in zip(shares, gathered, strict=True):
                for block, row in zip(share, rows, strict=False):
                    answers.unpack(block, row.tobytes())
                    finished(block)
