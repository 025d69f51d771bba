"""How a function is run at many points. An engine hands `Objective` one of these, or a subclass."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import Array, namespace
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.keys import noise_key
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.evaluation.spread import Block, in_chunks, on_devices
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import PyTree

# With no chunk_size, points are evaluated in chunks whose largest array has at most this many elements.
CPU_ELEMENTS, WIDE_ELEMENTS = 2**23, 2**28
COMMON_BLOCK = 8  # every screen, scan and probe takes a multiple of this many points, to share compiled code
AtPoint = Callable[..., Any]  # `at_point(model, box, data, key, x)`, which is written in JAX


class Given(NamedTuple):
    """What an `AtPoint` takes beside x."""

    model: Model
    box: Box
    data: Data
    noise: Any


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """This one traces the function under `vmap`, in chunks, and on every device of a mesh."""

    chunk_size: int | None = None
    wide: bool = False  # whether it runs on a GPU or TPU
    lanes: int = 1  # descents that it runs side by side at little extra cost,
    most_lanes: int = 0  # and to which a long search may widen
    axes: tuple[str, ...] = ()  # of the mesh
    devices: int = 1
    block: int = 1  # the points whose derivatives one compiled call takes
    skips_idle: bool = False  # whether a lane that is done had better be left out
    has_lapack = True

    def as_kind(self, kind: Any, **changes: Any) -> Any:
        """Another engine's evaluator, with the same settings."""
        return kind(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Evaluator)} | changes)

    def on_one_device(self) -> Self:
        return dataclasses.replace(self, axes=(), devices=1)

    def divisible(self) -> "Evaluator":
        """For a batch that XLA may split over devices."""
        return self

    def in_blocks_of(self, points: int) -> Self:
        """For a caller that takes so many derivatives at once."""
        return self

    def spare_copies(self, model: Model, left: Array) -> int:
        """The copies of a point that the search's own derivatives would take; 0 if it cannot lend them."""
        return 0

    def noise(self, key: Any, draw: Any) -> Any:
        return noise_key(key, draw)

    def apply(self, at_point: AtPoint, given: Given, points: Array) -> Any:
        return jax.vmap(lambda x: at_point(*given, x))(points)

    def at(self, at_point: AtPoint, given: Given, x: Array, copies: int) -> Any:
        return at_point(*given, x)

    def columns(self, given: Given, points: Array) -> pointwise.Found:
        """A fit's errors, for the sake of their columns. A batch may share those, and compute no scores."""
        found = self.apply(pointwise.errors, given, points)
        seen, scores = found.nearby or (points, found.score)
        return found._replace(nearby=(seen, _unless_batched(scores)))

    def map(self, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        return jax.vmap(function)(rows)

    def run(
        self, block: Block, given: Given, tally: Tally, rows: PyTree, width: int, passes: int, shareable: bool
    ) -> tuple[Tally, PyTree]:
        """`block` on all the rows. Each takes `width` points, and each of those `passes` of fun's arrays."""
        most = max(self.at_once(given.model, passes) // width, 1)
        chunked = in_chunks(namespace(given.box.lower), block, most, self.chunk_sizes)
        return on_devices(chunked, self.axes)(tally, rows)

    def at_once(self, model: Model, passes: int) -> int:
        """The most points in one chunk."""
        return self.chunk_size or (WIDE_ELEMENTS if self.wide else CPU_ELEMENTS) // (passes * model.footprint)

    @staticmethod
    def chunk_sizes(most: int) -> Iterable[int]:
        return range(most, 0, -1)


# The values; but inf under vmap, so that XLA drops whatever work only they need.
_unless_batched = jax.custom_batching.custom_vmap(lambda values: values)
_unless_batched.def_vmap(
    lambda size, batched, values: (jnp.full(values.shape[1:], jnp.inf, values.dtype), False)
)
