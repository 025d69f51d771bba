"""How the host evaluates a batch: pairs of a member and a point, in blocks of one compiled shape."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxfr._src.arrays import cohort, lockstep, members
from jaxfr._src.arrays.members import Members
from jaxfr._src.engines.host_evaluator import FORMS, HostEvaluator, in_blocks
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.evaluator import AtPoint, Given
from jaxfr._src.evaluation.keys import noise_key
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS, Data, Model
from jaxfr._src.evaluation.spread import Block
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.jaxprs import abstract, nested
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import PyTree

MOST_PAIRS, BLOCK_ELEMENTS = 512, 2**18  # in a block: enough to hide the cost of a call, and to stay in cache
PAIRS_PER_MEMBER = 16  # at most, in the block of a small batch: a tick takes about half as many
GROUP_BLOCKS = 4  # whose derivatives are held at once
FEW_NUMBERS = 32  # at a point: more are left with their members first, for BLAS


@dataclasses.dataclass(frozen=True, eq=False)
class HostBatch:
    """The data of all the members, on the device."""

    model: Model
    data: Data
    batched: tuple[bool, ...]  # which of its leaves have a row for each member
    count: int
    _forms: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def example(self) -> Data:
        """The shapes of one member's data."""
        return _each(lambda a, batched: a.update(shape=a.shape[batched:]), self._shapes, self.batched)

    @functools.cached_property
    def _shapes(self) -> Any:
        return tuple(tuple(map(abstract, part)) for part in self.data)

    @functools.cached_property
    def block(self) -> int:
        """Each pair holds fun's arrays, a fit's for every parameter, and a copy of its member's data."""
        own = sum(itertools.compress((a.size for a in jax.tree.leaves(self.example)), self.batched))
        each = own + self.model.footprint * (self.model.layout.size if self.model.is_fit else 1)
        most = min(MOST_PAIRS, PAIRS_PER_MEMBER * self.count, BLOCK_ELEMENTS // each)
        return 2 ** max(most.bit_length() - 1, 0)

    def evaluate(self, at_point: Callable[..., Any], box: Box, noise: Any, points: Members) -> PyTree:
        """Apply a function of `pointwise` at each member's (k, n) points."""
        found = self._evaluate(at_point, box, noise, points, cohort.current().ids)
        if at_point is not pointwise.errors or not self.shares_columns(box, noise, points):
            return found
        columns = Members(found.derivatives.columns.raw[..., :1])
        return found._replace(derivatives=found.derivatives._replace(columns=columns, x=points))

    def columns(self, box: Box, points: Members) -> pointwise.Found:
        """A fit's errors where the members `shares_columns`: those once, and a row of the rest on demand."""
        found = self._evaluate(pointwise.errors, box, None, points, cohort.current().ids[:1])
        values = _OnDemand(lambda i: self.evaluate(pointwise.errors, box, None, points[i][None]))
        return found._replace(
            score=found.score + np.inf, derivatives=found.derivatives._replace(values=values)
        )

    def shares_columns(self, box: Box, noise: Any, points: Members) -> bool:
        """Whether the Jacobian of a fit's errors is the same for every member."""
        plain = points.shared and noise is None and not self.model.needs_box
        return plain and _free_of_data(self.model, self.batched, self._shapes)

    def _evaluate(
        self, at_point: Callable[..., Any], box: Box, noise: Any, points: Members, ids: np.ndarray
    ) -> PyTree:
        given, k = (pointwise.box_for(at_point, self.model, box), noise), len(points)
        rows = jax.tree.map(
            lambda a: np.broadcast_to(members.rows_of(a), (len(ids), *a.shape)), (given, points)
        )
        if self.model.on_host:  # it is called back, so it gets no padding and no repeats
            unique, places = np.unique(ids, return_inverse=True)
            each = [
                self._alone(at_point, i, *jax.tree.map(lambda a, j=j: a[j], rows))
                for j, i in enumerate(unique)
            ]
            return jax.tree.map(lambda *parts: members.from_rows(np.array(parts)[places]), *each)

        pairs = np.resize(np.arange(len(ids) * k), (-(-len(ids) * k // self.block), self.block))
        given, x = rows[0], rows[1].reshape(len(ids) * k, -1)
        calls = [(ids[at // k], jax.tree.map(lambda a, at=at: a[at // k], given), x[at]) for at in pairs]
        if (form := (at_point, jax.tree.structure(given))) not in self._forms:
            # Compiled ahead of time, it is called directly, and not through the vmap or grad that is open.
            self._forms[form] = (
                _jitted(at_point, self.model, self.batched).lower(self.data, *calls[0]).compile()
            )
        blocks = [self._forms[form](self.data, *call) for call in calls]

        def joined(*parts: Any) -> Members:
            whole = np.concatenate(list(map(np.asarray, parts))) if len(parts) > 1 else np.asarray(parts[0])
            whole = whole[: len(x)].reshape(len(ids), k, *whole.shape[1:])
            few = whole[0, 0].size <= FEW_NUMBERS
            return members.from_rows(whole) if few else Members(np.moveaxis(whole, 0, -1))

        return jax.tree.map(joined, *blocks)

    def _alone(self, at_point: Callable[..., Any], member: int, given: Any, points: np.ndarray) -> PyTree:
        data = _each(
            lambda leaf, batched: np.asarray(leaf)[member] if batched else leaf, self.data, self.batched
        )
        return in_blocks(at_point, self.model, given[0], data, None, points, 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BatchEvaluator(HostEvaluator):
    """The `data` that it is given is only an example."""

    batch: HostBatch

    def in_blocks_of(self, points: int) -> Self:
        return self

    def noise(self, key: Any, draw: Any) -> Any:
        """What each pair's key is made from."""
        return key, members.xp.asarray(draw, np.int32)

    def apply(self, at_point: AtPoint, given: Given, points: Any) -> Any:
        return self.batch.evaluate(at_point, given.box, given.noise, members.xp.asarray(points))

    def columns(self, given: Given, points: Members) -> pointwise.Found:
        if self.batch.shares_columns(given.box, given.noise, points):
            return self.batch.columns(given.box, points)
        return super().columns(given, points)

    def run(
        self, block: Block, given: Given, tally: Tally, rows: PyTree, width: int, passes: int, shareable: bool
    ) -> tuple[Tally, PyTree]:
        """Jacobians are digested while they are in the cache."""
        run = functools.partial(super().run, block, given, tally, rows, width, passes, shareable)
        if passes == 1 or (shareable and self.batch.shares_columns(given.box, given.noise, rows)):
            return run()
        return lockstep.in_groups(run, GROUP_BLOCKS * self.batch.block // len(rows))


@dataclasses.dataclass(frozen=True)
class _OnDemand:
    found_at: Callable[[Any], pointwise.Found]

    def __getitem__(self, index: Any) -> Members:
        return self.found_at(index).derivatives.values[0]


def _each(function: Callable[[Any, bool], Any], data: Any, batched: tuple[bool, ...]) -> Any:
    leaves, structure = jax.tree.flatten(data)
    return jax.tree.unflatten(structure, map(function, leaves, batched))


@functools.lru_cache(CACHED_FUNCTIONS)
def _free_of_data(model: Model, batched: tuple[bool, ...], data: Any) -> bool:
    def columns(data: Data, x: jax.Array) -> jax.Array:
        return pointwise.errors(model, None, data, None, x).derivatives.columns  # type: ignore[arg-type]

    axes = _each(lambda _, batched: 0 if batched else None, data, batched)
    x = jax.ShapeDtypeStruct((model.layout.size,), model.layout.dtype)
    try:
        return not any(batched) or bool(jax.eval_shape(jax.vmap(columns, (axes, None), None), data, x).ndim)
    except ValueError:  # they have an axis of members after all
        return False


def _has_own_filters(model: Model, batched: tuple[bool, ...], data: Data) -> bool:
    """Whether each point convolves with its own filter. Under vmap, XLA's time grows as their square."""

    def convolutions(jaxpr: Any) -> list[Any]:
        return [each for each in nested(jaxpr) if each.primitive.name == "conv_general_dilated"]

    def two_points(data: Data) -> Any:
        two = _each(lambda leaf, own: leaf[np.zeros(2, int)] if own else leaf, data, batched)
        axes, x = (
            _each(lambda _, own: 0 if own else None, data, batched),
            np.ones((2, model.layout.size), model.layout.dtype),
        )
        return jax.vmap(model, (0, axes, None))(jax.numpy.asarray(x), two, jax.random.key(0))

    found = convolutions(model.jaxpr) and convolutions(jax.make_jaxpr(two_points)(data))
    return any(each.params["feature_group_count"] > 1 for each in found)


@functools.lru_cache(FORMS * CACHED_FUNCTIONS)
def _jitted(at_point: Callable[..., Any], model: Model, batched: tuple[bool, ...]) -> Any:
    def on_pairs(data: Data, ids: jax.Array, given: Any, points: jax.Array) -> PyTree:
        def on_pair(member: jax.Array, given: Any, x: jax.Array) -> PyTree:
            mine = _each(lambda leaf, batched: leaf[member] if batched else leaf, data, batched)
            return at_point(model, given[0], mine, given[1] and noise_key(*given[1]), x)

        if _has_own_filters(model, batched, data):
            return jax.lax.map(lambda pair: on_pair(*pair), (ids, given, points))
        return jax.vmap(on_pair)(ids, given, points)

    return jax.jit(on_pairs)
