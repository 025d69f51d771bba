"""The call: check the arguments, resume what was saved, and run the rest."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxfr._src.mapping.answers import Answers
from jaxfr._src.mapping.batch import Batch
from jaxfr._src.mapping.checkpoint import Checkpoint
from jaxfr._src.mapping.cluster import run_across_processes, together
from jaxfr._src.mapping.eager import program_for
from jaxfr._src.mapping.program import outside_any_mesh
from jaxfr._src.mapping.sizes import local_devices
from jaxfr._src.mapping.threads import run_blocks
from jaxfr._src.run.processes import is_leader
from jaxfr._src.settings import whole_number
from jaxfr._src.trees import PyTree


def map(
    solve: Callable[..., PyTree],
    *batched: PyTree,
    over: int | str | Sequence[str] = 1,
    where: Any = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> PyTree:
    """What `jax.vmap(solve)(*batched)` gives, as NumPy arrays, for a batch of any size.

    The members run in blocks of one shape, on every core or every accelerator; or on the host, if
    they are too few to repay compiling a search. It cannot be traced: put `grad` and the like inside `solve`.

    Args:
      solve: a JAX function of one member. Return only what you need, since all of it is kept.
      *batched: arrays, or pytrees of them, with a row for each member. A `numpy.memmap` or an HDF5,
        netCDF4, Zarr, Dask or xarray array is read a block at a time. Masked entries become NaN.
      over: how many leading axes count members, and so shape the results. For xarrays it may name the
        dimensions, and each result is then a DataArray with their coordinates.
      where: a mask of that shape. The other members are skipped, and get NaN, or 0 or False.
      progress: show the members done and the time left.
      checkpoint: a file that gains each finished block, and to resume from if it exists.
      mesh: run on these devices. If they span processes, each makes this call and gets the answer.
      block_size: how many members run in one call. By default it follows from their number.

    >>> import numpy as np, jaxfr
    >>> jaxfr.map(lambda row, scale: scale * row.sum(), np.ones((3, 2)), np.arange(3)).tolist()
    [0.0, 2.0, 4.0]
    """
    if not callable(solve):
        raise TypeError(f"solve must be a function of one member; got {type(solve).__name__}.")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file; got {checkpoint!r}.")
    size = None if block_size is None else whole_number("block_size", block_size)
    devices, batch = local_devices(mesh), Batch(batched, over, where)
    with outside_any_mesh(), contextlib.ExitStack() as stack:
        with together(mesh):
            file = None if checkpoint is None else Checkpoint(checkpoint, writes=is_leader(mesh))
            size = file.block_size(size) if file else size
            program = program_for(solve, batch, size, devices, on_mesh=mesh is not None)
            answers = Answers(program.traced if file else program, batch.count)
            done = file.resume(program, batch, answers) if file else set()
        blocks = [block for block in range(answers.blocks) if block not in done]
        listeners = []
        with together(mesh):  # only now that every process has read the file may it change
            if file:
                listeners.append(stack.enter_context(file.saving(answers, done)))
            if blocks:
                program.compile()  # before the bar starts its clock
            if progress and is_leader(mesh):
                listeners.append(stack.enter_context(_progress_bar(answers, done)))

        def finished(block: int) -> None:
            for listener in listeners:
                listener(block)

        if mesh is not None and mesh.is_multi_process:
            run_across_processes(mesh, program, batch, answers, blocks, finished)
        else:
            run_blocks(program, batch, answers, blocks, finished)
        return answers.tree()


@contextlib.contextmanager
def _progress_bar(answers: Answers, done: set[int]) -> Iterator[Callable[[int], Any]]:
    from tqdm.auto import tqdm  # its import looks for a notebook, which a quiet call need not pay for

    before = sum(answers.members(block) for block in done)
    # Blocks end in bursts, so the time left comes from the mean rate and not from the latest.
    with tqdm(total=answers.count, initial=before, unit=" members", smoothing=0) as bar:
        yield lambda block: bar.update(answers.members(block))
