"""The objective as solvers see it: flat, boxed, counted, and free of NaN."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine import host, pointwise
from jaxfr._src.engine.device import on_accelerator
from jaxfr._src.engine.host_batch import HostBatch
from jaxfr._src.engine.jacobians import finite_slopes
from jaxfr._src.engine.model import Data, Model, make_model
from jaxfr._src.engine.rows import Vmap, by_xla
from jaxfr._src.engine.spread import Block, in_chunks, on_devices
from jaxfr._src.engine.tally import Tally
from jaxfr._src.portable import lockstep
from jaxfr._src.portable.arrays import Array, gram, matvec, possibly, put, stored, take, unless_batched, when
from jaxfr._src.problem.box import Box, make_box
from jaxfr._src.problem.constraint import as_constraints, with_constraints
from jaxfr._src.problem.feasibility import Standing, excess, feasible_only
from jaxfr._src.trees import PyTree

# With no chunk_size, points are evaluated in chunks whose largest array has at most this many elements.
CPU_ELEMENTS, WIDE_ELEMENTS = 2**23, 2**28
GROUP_BLOCKS = 4  # of a batch on the host, whose derivatives are held at once
VALUES_BLOCK = 32  # points in one call of the host engine. Every screen and probe takes a multiple of this


def _static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function on a box, over flat vectors of length `n`.

    Every evaluation takes a tally and returns a new one, which is how points are counted and the
    best is kept. Points are clipped into the box first. A value that is not finite comes back as
    +inf, and a gradient is always finite. Under constraints a value is a score, which ranks every
    infeasible point after every feasible one. Integer coordinates are rounded first.

    >>> import jax.numpy as jnp, jaxfr
    >>> objective = jaxfr.Objective.of(lambda x: jnp.sum(x**2), [-1, -1], [1, 1])
    >>> tally, values = objective.values(objective.new_tally(), jnp.array([[0.5, 0.0], [3.0, 1.0]]))
    >>> values.tolist(), int(tally.nfev)
    ([0.25, 2.0], 2)
    """

    box: Box
    data: Data
    noise: Any  # the key that a stochastic fun gets; in a batch on the host, what it is made from
    _target: jax.Array | float
    model: Model = _static()
    _chunk_size: int | None = _static(default=None)
    _axes: tuple[str, ...] = _static(default=())
    devices: int = _static(default=1)
    wide: bool = _static(default=False)  # whether it runs on a GPU or TPU
    plain: bool = _static(default=False)  # whether the host runs it, under no transformation
    budget: int | None = _static(default=None)  # max_evals, if it is given and known here
    block: int = _static(default=1)  # the points whose derivatives the host engine takes in one call
    serial: bool = _static(default=False)  # whether a kernel runs it, one point at a time
    _vmap: Vmap = _static(default=by_xla)  # what runs the rows of `map`
    _batch: HostBatch | None = _static(default=None)  # if the host runs one; `data` is then only an example

    @staticmethod
    def of(
        fun: Callable[..., Any],
        lower: PyTree,
        upper: PyTree,
        *,
        x0: PyTree = None,
        args: Any = (),
        constraints: Any = (),
        integrality: PyTree = None,
    ) -> "Objective":
        """An objective for stepping a solver by hand. The arguments are those of `minimize`."""
        layout, box = make_box(lower, upper, x0, integrality)
        fun, has_aux = with_constraints(fun, as_constraints(constraints), False, layout.dtype)
        model, data = make_model(fun, layout, args, has_aux, stochastic=False)
        box = jax.tree.map(jnp.asarray, box).closed()
        return Objective(box, data, None, -jnp.inf, model, wide=on_accelerator(data))

    @property
    def n(self) -> int:
        return self.model.layout.size

    @property
    def dtype(self) -> Any:
        return self.model.layout.dtype

    @property
    def stochastic(self) -> bool:
        return self.model.stochastic

    @property
    def evals_per_gradient(self) -> int:
        """The most that one point of `values_and_grads` adds to nfev: 1, or more with finite differences."""
        return self.model.evals_per_gradient

    def unflatten(self, x: jax.Array) -> PyTree:
        """Flat points in the user's structure."""
        return self.model.layout.unflatten(x)

    @property
    def constrained(self) -> bool:
        return self.model.constrained

    @property
    def xp(self) -> Any:
        """NumPy under the host engine, and else jax.numpy."""
        return self.box.xp

    @property
    def has_errors(self) -> bool:
        """Whether it is a fit whose Jacobian forward mode, or differences, can give."""
        model, x = self.model, jax.ShapeDtypeStruct((self.n,), self.dtype)
        key = jax.eval_shape(jax.random.key, 0) if self.stochastic else None
        return model.parts.squares is not None and (model.differences or model.forward(x, self.data, key))

    def new_tally(self) -> Tally:
        xp, x = self.xp, self.box.lower if self.box.guess is None else self.box.guess
        inf, zero = xp.full((), np.inf, self.dtype), xp.zeros((), np.int32)
        aux = jax.tree.map(lambda s: xp.zeros(s.shape, s.dtype), self.model.aux)
        if self.constrained:
            aux = Standing(aux, xp.full(1 + self.model.rows, inf), inf)
        return Tally(x, inf, aux, zero, zero, zero)

    @property
    def guesses(self) -> Array:
        """(k, n): `x0`, and then the rows of `starts`. A row that is to be ignored is NaN."""
        box = self.box
        rows = [self.xp.zeros((0, self.n), self.dtype) if box.guess is None else box.guess[None]]
        return self.xp.concatenate(rows if box.starts is None else [*rows, box.starts])

    def starts(self, fractions: Array) -> Array:
        """Starts from (m, n) points of the unit cube. The user's guesses replace the first."""
        points = self.box.at(fractions)
        if self.box.guess is None:
            return points
        rows = self.guesses[: len(points)]
        return put(points, slice(len(rows)), self.xp.where(self.xp.isnan(rows), points[: len(rows)], rows))

    def reached_target(self, tally: Tally) -> Array:
        best = feasible_only(tally.fun) if self.constrained else tally.fun
        return (best <= self._target) & (best < np.inf)

    def values(self, tally: Tally, points: Array) -> tuple[Tally, Array]:
        """The values at (m, n) points."""
        return self._evaluate(pointwise.value, tally, self._inside(points))[:2]

    def values_and_grads(self, tally: Tally, points: Array) -> tuple[Tally, Array, Array]:
        """The values and gradients at (m, n) points. An infeasible one gets its worst violation's."""
        return self.with_gradients(tally, self._inside(points))

    # The methods below are for jaxfr's own solvers, whose points are already inside the box.

    def with_gradients(self, tally: Tally, points: Array) -> tuple[Tally, Array, Array]:
        if not self.constrained:
            return self._cleaned(points, *self._evaluate(pointwise.gradient, tally, points))
        tally, scores, (_, jacobian, limits) = self.linearised(tally, points)
        xp, worst = self.xp, (np.arange(len(points)), excess(limits).argmax(-1))
        rising = jacobian[:, 1:][worst]
        outwards = xp.where((limits.values > limits.upper)[worst][:, None], rising, -rising)
        grads = xp.where(xp.isfinite(feasible_only(scores))[:, None], jacobian[:, 0], outwards)
        return tally, scores, xp.where(xp.isfinite(scores)[:, None], grads, 0)

    def with_errors(
        self,
        tally: Tally,
        points: Array,
        digest: Callable[[pointwise.Errors], Any],
        columns_only: bool = False,
    ) -> tuple[Tally, Array, Any]:
        """The values, and what `digest` makes of each chunk's errors, if it `has_errors`.

        For a caller that wants the `columns_only`, which a batch may share, a batch computes no values.
        """
        return self._evaluate(pointwise.errors, tally, points, self.n, digest, columns_only)

    def with_curvatures(self, tally: Tally, points: Array) -> tuple[Tally, Array, Array, Array]:
        """The values, the gradients, and the Gauss-Newton Hessians 2·JᵀWJ."""

        def products(errors: pointwise.Errors) -> tuple[Array, Array]:
            values, columns, pull, weights = errors[:4]
            weighted = columns if weights is None else weights[:, None] * columns
            both = matvec(columns, values if pull is None else pull), gram(weighted, columns)
            return (2 * both[0]).astype(self.dtype), (2 * both[1]).astype(self.dtype)

        def mended(_: Any) -> Any:
            return self._evaluate(pointwise.mended_errors, tally, points, self.n, products)[2]

        tally, values, found = self.with_errors(tally, points, products)
        if not self.model.differences and possibly(~self.xp.isfinite(found[0])):
            broken = pointwise.is_spoilt(self.box, points, found[0]).any(-1) & (values < np.inf)
            found = when(broken.any(), mended, found)
        return *self._cleaned(points, tally, values, found[0]), found[1]

    def linearised(self, tally: Tally, points: Array) -> tuple[Tally, Array, pointwise.Linear]:
        """The scores, and the value and constraints to first order, if it is `constrained`."""
        tally, scores, found = self._evaluate(
            pointwise.linear, tally, points, min(self.n, 1 + self.model.rows)
        )
        if possibly(~self.xp.isfinite(found.jacobian)):
            tally = self._cleaned(points, tally, found.outputs.sum(1), found.jacobian.sum(1))[0]
            found = found._replace(jacobian=finite_slopes(found.jacobian))
        return tally, scores, found

    def at(self, at_point: Callable[..., Any], x: Array, copies: int = 1) -> Any:
        """`at_point(model, box, data, key, x)`, which is written in JAX. The caller counts its evaluations.

        The host compiles it for so many `copies` of x, unless it has already.
        """
        if self.xp is jnp and not self.serial:
            return at_point(self.model, self.box, self.data, self.noise, x)
        return take(self._apply(at_point, self.xp.broadcast_to(x, (copies, self.n)), copies), 0)

    def reuses_block(self, left: Array) -> bool:
        """Whether `at` should take a `block` of copies, with so many evaluations left.

        The host has compiled derivatives for that many, and a few more cost less than compiling again.
        """
        small = self.block <= min(host.COMMON_BLOCK, self.at_once(self.n))
        return self.xp is not jnp and not self.model.on_host and small and not possibly(left < self.block)

    def map(
        self,
        work: Callable[["Objective", Tally, Any], tuple[Tally, Any]],
        tally: Tally,
        rows: PyTree,
        width: int,
    ) -> tuple[Tally, PyTree]:
        """vmap `work(objective, tally, row) -> (tally, output)` over the rows of a population.

        `width` is the most points that one row evaluates at once. Rows are chunked, and spread
        over the mesh with one exchange at the end.
        """
        inner = dataclasses.replace(self, _axes=(), devices=1, _vmap=by_xla)

        def block(tally: Tally, rows: PyTree) -> tuple[Tally, PyTree]:
            parts, outputs = self._vmap(lambda row: work(inner, tally.uncounted(), row), rows)
            return tally.merge(parts), outputs

        return self._run(block, tally, rows, width)

    def _evaluate(
        self,
        at_point: Callable[..., pointwise.Found],
        tally: Tally,
        points: Array,
        passes: int = 1,
        digest: Callable[[Any], Any] = lambda derivatives: derivatives,
        columns_only: bool = False,
    ) -> tuple[Tally, Array, Any]:
        """Apply a function of `pointwise`, which holds `passes` copies of fun's arrays, at each point."""
        batch, is_value = self._batch, at_point is pointwise.value
        shared = batch and columns_only and batch.shares_columns(self.box, self.noise, points)
        nfev, njev = (1, 0) if is_value else (self.evals_per_gradient, int(not self.model.differences))

        def block(tally: Tally, points: Array) -> tuple[Tally, Any]:
            points = points if is_value else stored(points)  # each derivative reads them again
            if batch and shared:
                found = batch.columns(self.box, points)
            else:
                found = self._apply(at_point, points, VALUES_BLOCK if is_value else self.block)
            seen, scores = found.nearby or (points, found.score)
            if columns_only:
                scores = jnp.full_like(scores, np.inf) if self.serial else unless_batched(scores)
            spent = len(points) if found.evals is None else found.evals.sum(0, dtype=np.int32)
            tally = tally.add(seen, scores, found.aux, spent, njev * len(points))
            return tally, (found.score, digest(found.derivatives))

        run = functools.partial(self._run, block, tally, points, nfev, passes)
        if batch and passes > 1 and not shared:  # Jacobians are digested while they are in the cache
            run = functools.partial(lockstep.in_groups, run, GROUP_BLOCKS * batch.block // len(points))
        tally, (values, derivatives) = run()
        return tally, values, derivatives

    def _apply(self, at_point: Callable[..., Any], points: Array, block: int) -> Any:
        call = self.model, self.box, self.data, self.noise
        if self._batch:
            return self._batch.evaluate(at_point, self.box, self.noise, self.xp.asarray(points))
        if self.xp is np:
            return host.in_blocks(at_point, *call, points, block)
        if self.serial:  # whose chunks are of one point
            return take(pointwise.traced_once(at_point, self.model)(*call[1:], points[0]), None)
        return jax.vmap(lambda x: at_point(*call, x))(points)

    def _run(
        self, block: Block, tally: Tally, rows: PyTree, width: int, passes: int = 1
    ) -> tuple[Tally, PyTree]:
        chunked = in_chunks(self.xp, block, max(self.at_once(passes) // width, 1))
        return on_devices(chunked, self._axes)(tally, rows)

    def at_once(self, passes: int) -> int:
        """The most points in one chunk."""
        room = WIDE_ELEMENTS if self.wide else CPU_ELEMENTS
        return 1 if self.serial else self._chunk_size or room // (passes * self.model.footprint)

    def _inside(self, points: Array) -> Array:
        if np.shape(points)[1:] != (self.n,):
            chex.assert_shape(points, (None, self.n))
        return self.box.rounded(self.box.clip(self.xp.asarray(points, self.dtype)))

    def _cleaned(
        self, points: Array, tally: Tally, values: Array, grads: Array
    ) -> tuple[Tally, Array, Array]:
        """Count the gradients that are not finite, and make them so. One on a bound is no fault of fun's."""
        xp, box = self.xp, self.box
        has_value, broken = xp.isfinite(values)[:, None], ~xp.isfinite(grads)
        if not possibly(broken | ~has_value):
            return tally, values, grads
        bad = (has_value & broken & (box.scale > 0)).any(-1) & ~box.touches(points).any(-1)
        tally = tally._replace(bad_grads=tally.bad_grads + bad.sum(dtype=np.int32))
        return tally, values, xp.where(has_value, finite_slopes(grads), 0)
