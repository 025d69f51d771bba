"""The objective as solvers see it: flat, boxed, counted, and free of NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, gram, matvec, possibly, put, stored, when
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.device import on_accelerator
from jaxfr._src.evaluation.evaluator import AtPoint, Evaluator, Given
from jaxfr._src.evaluation.jacobians import finite_slopes
from jaxfr._src.evaluation.model import Data, Model, make_model
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.evaluation.width import lanes_for
from jaxfr._src.problem.box import Box, make_box
from jaxfr._src.problem.constraint import as_constraints, with_constraints
from jaxfr._src.problem.feasibility import Standing, excess, feasible_only
from jaxfr._src.trees import PyTree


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
    noise: Any  # the key that a stochastic fun gets
    _target: jax.Array | float
    model: Model = _static()
    evaluator: Evaluator = _static()
    budget: int | None = _static(default=None)  # max_evals, if it is given and known here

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
        wide = on_accelerator(data)
        return Objective(
            box, data, None, -jnp.inf, model, Evaluator(None, wide, lanes_for(layout.size, wide))
        )

    @property
    def n(self) -> int:
        return self.model.layout.size

    @property
    def dtype(self) -> Any:
        return self.model.layout.dtype

    @property
    def devices(self) -> int:
        return self.evaluator.devices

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
        return self.with_gradients(tally, self._inside(points), mends=False)

    # The methods below are for jaxfr's own solvers, whose points are already inside the box.

    def with_gradients(self, tally: Tally, points: Array, mends: bool = True) -> tuple[Tally, Array, Array]:
        def again() -> Array:
            return self._evaluate(pointwise.guarded(pointwise.gradient), tally, points)[2]

        if not self.constrained:
            tally, values, grads = self._evaluate(pointwise.gradient, tally, points)
            grads = self.mended(points, grads, values[:, None], again) if mends else grads
            return self._cleaned(points, tally, values, grads)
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
        passes = min(self.n, 1 + self.model.rows)

        def again() -> Array:
            return self._evaluate(pointwise.guarded(pointwise.linear), tally, points, passes)[2].jacobian

        tally, scores, found = self._evaluate(pointwise.linear, tally, points, passes)
        if possibly(~self.xp.isfinite(found.jacobian)):
            jacobian = self.mended(points, found.jacobian, found.outputs[..., None], again)
            tally = self._cleaned(points, tally, found.outputs.sum(1), jacobian.sum(1))[0]
            found = found._replace(jacobian=finite_slopes(jacobian))
        return tally, scores, found

    def mended(self, points: Array, slopes: Array, values: Array, guarded: Callable[[], Array]) -> Array:
        """The slopes, with the `guarded` model's in the place of each NaN whose value is a number.

        That takes long to compile, so a stray step to a bound, where much overflows, does not call for it.
        """
        xp = self.xp
        if not possibly(spoilt := xp.isnan(slopes) & xp.isfinite(values)) or self.model.guarded is self.model:
            return slopes
        each, sound = (
            a.reshape(len(points), -1) for a in (spoilt, xp.isfinite(slopes) & xp.isfinite(values))
        )
        wanted = each.any(-1) & (~self.box.touches(points).any(-1) | ~sound.all(-1).any())
        return when(wanted.any(), lambda slopes: xp.where(spoilt, guarded(), slopes), slopes)

    def at(self, at_point: AtPoint, x: Array, copies: int = 1) -> Any:
        """`at_point` at one point, for which it is compiled with so many `copies`. The caller counts them."""
        return self.evaluator.at(at_point, self._given, x, copies)

    def in_blocks_of(self, points: int) -> "Objective":
        """For a caller that takes so many derivatives at once."""
        return dataclasses.replace(self, evaluator=self.evaluator.in_blocks_of(points))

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
        inner = dataclasses.replace(self, evaluator=self.evaluator.as_kind(Evaluator).on_one_device())

        def block(tally: Tally, rows: PyTree) -> tuple[Tally, PyTree]:
            parts, outputs = self.evaluator.map(lambda row: work(inner, tally.uncounted(), row), rows)
            return tally.merge(parts), outputs

        return self.evaluator.run(block, self._given, tally, rows, width, 1, False)

    @property
    def _given(self) -> Given:
        return Given(self.model, self.box, self.data, self.noise)

    def _evaluate(
        self,
        at_point: AtPoint,
        tally: Tally,
        points: Array,
        passes: int = 1,
        digest: Callable[[Any], Any] = lambda derivatives: derivatives,
        columns_only: bool = False,
    ) -> tuple[Tally, Array, Any]:
        """Apply a function of `pointwise`, which holds `passes` copies of fun's arrays, at each point."""
        evaluator, given, is_value = self.evaluator, self._given, at_point is pointwise.value
        nfev, njev = (1, 0) if is_value else (self.evals_per_gradient, int(not self.model.differences))

        def block(tally: Tally, points: Array) -> tuple[Tally, Any]:
            points = points if is_value else stored(points)  # each derivative reads them again
            found = (
                evaluator.columns(given, points) if columns_only else evaluator.apply(at_point, given, points)
            )
            seen, scores = found.nearby or (points, found.score)
            spent = len(points) if found.evals is None else found.evals.sum(0, dtype=np.int32)
            tally = tally.add(seen, scores, found.aux, spent, njev * len(points))
            return tally, (found.score, digest(found.derivatives))

        tally, (values, derivatives) = evaluator.run(block, given, tally, points, nfev, passes, columns_only)
        return tally, values, derivatives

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
