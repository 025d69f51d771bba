"""The objective as solvers see it: flat, boxed, counted, and free of NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine import pointwise
from jaxfr._src.engine.jacobians import finite_slopes, stencil
from jaxfr._src.engine.model import Data, Model, make_model
from jaxfr._src.engine.spread import Block, in_chunks, on_devices
from jaxfr._src.engine.tally import Tally
from jaxfr._src.problem.box import Box, make_box
from jaxfr._src.problem.constraint import as_constraints, with_constraints
from jaxfr._src.problem.feasibility import Standing, feasible_only
from jaxfr._src.trees import PyTree

# With no chunk_size, points are evaluated in chunks whose largest array has at most this many elements.
CPU_ELEMENTS, WIDE_ELEMENTS = 2**23, 2**28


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
    _data: Data
    _noise: jax.Array | None
    _target: jax.Array | float
    _model: Model = _static()
    _chunk_size: int | None = _static(default=None)
    _axes: tuple[str, ...] = _static(default=())
    devices: int = _static(default=1)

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
        return Objective(jax.tree.map(jnp.asarray, box).closed(), data, None, -jnp.inf, model)

    @property
    def n(self) -> int:
        return self._model.layout.size

    @property
    def dtype(self) -> Any:
        return self._model.layout.dtype

    @property
    def stochastic(self) -> bool:
        return self._model.stochastic

    @property
    def evals_per_gradient(self) -> int:
        """What one point of `values_and_grads` adds to nfev: 1, or more with finite differences."""
        return 2 * self.n + 1 if self._model.differences else 1

    def unflatten(self, x: jax.Array) -> PyTree:
        """Flat points in the user's structure."""
        return self._model.layout.unflatten(x)

    @property
    def constrained(self) -> bool:
        return self._model.constrained

    @property
    def _has_curvature(self) -> bool:
        """Whether it is a sum of squares whose Jacobian forward mode can give."""
        return self._model.parts.squares is not None and self._model.forward(
            self.box.lower, self._data, self._noise
        )

    def new_tally(self) -> Tally:
        x = self.box.lower if self.box.guess is None else self.box.guess
        inf, zero = jnp.full((), jnp.inf, self.dtype), jnp.zeros((), jnp.int32)
        aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self._model.aux)
        if self.constrained:
            aux = Standing(aux, jnp.full(1 + self._model.rows, inf), inf)
        return Tally(x, inf, aux, zero, zero, zero)

    def starts(self, fractions: jax.Array) -> jax.Array:
        """Starts from (m, n) points of the unit cube. The user's guess replaces the first."""
        points = self.box.at(fractions)
        return points if self.box.guess is None else points.at[0].set(self.box.guess)

    def reached_target(self, tally: Tally) -> jax.Array:
        best = feasible_only(tally.fun) if self.constrained else tally.fun
        return (best <= self._target) & jnp.isfinite(best)

    def values(self, tally: Tally, points: jax.Array) -> tuple[Tally, jax.Array]:
        """The values at (m, n) points."""
        return self._evaluate(pointwise.value, tally, points)[:2]

    def values_and_grads(self, tally: Tally, points: jax.Array) -> tuple[Tally, jax.Array, jax.Array]:
        """The values and gradients at (m, n) points."""
        if self._model.differences and not self.constrained:
            tally, (values, grads) = self.map(
                Objective._differences, tally, self._inside(points), 2 * self.n + 1
            )
        else:
            tally, values, grads = self._evaluate(pointwise.gradient, tally, points)
        return _clean(tally, values, grads)

    def _with_curvatures(
        self, tally: Tally, points: jax.Array
    ) -> tuple[Tally, jax.Array, jax.Array, jax.Array]:
        """The same, and the Gauss-Newton Hessians, if it `_has_curvature`."""
        tally, values, (grads, curvatures) = self._evaluate(pointwise.gauss_newton, tally, points, self.n)
        return *_clean(tally, values, grads), curvatures

    def _linearised(self, tally: Tally, points: jax.Array) -> tuple[Tally, jax.Array, pointwise.Linear]:
        """The scores, and the value and constraints to first order, if it is `constrained`."""
        tally, scores, found = self._evaluate(
            pointwise.linear, tally, points, min(self.n, 1 + self._model.rows)
        )
        tally = _clean(tally, jnp.sum(found.outputs, axis=1), jnp.sum(found.jacobian, axis=1))[0]
        return tally, scores, found._replace(jacobian=finite_slopes(found.jacobian))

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
        inner = dataclasses.replace(self, _axes=(), devices=1)

        def block(tally: Tally, rows: PyTree) -> tuple[Tally, PyTree]:
            parts, outputs = jax.vmap(lambda row: work(inner, tally.uncounted(), row))(rows)
            return tally.merge(parts), outputs

        return self._run(block, tally, rows, width)

    def _evaluate(
        self, at_point: Callable[..., Any], tally: Tally, points: jax.Array, passes: int = 1
    ) -> tuple[Tally, jax.Array, Any]:
        """Apply a function of `local`, which holds `passes` copies of fun's arrays, at each point."""
        takes_gradient = at_point is not pointwise.value

        def block(tally: Tally, points: jax.Array) -> tuple[Tally, Any]:
            values, aux, more = jax.vmap(
                lambda x: at_point(self._model, self.box, self._data, self._noise, x)
            )(points)
            values = jnp.where(jnp.isfinite(values), values, jnp.inf)
            nfev = len(points) * (self.evals_per_gradient if takes_gradient else 1)
            njev = len(points) * (takes_gradient and not self._model.differences)
            return tally.merge(Tally(points, values, aux, *np.array([[nfev], [njev], [0]], np.int32))), (
                values,
                more,
            )

        tally, (values, more) = self._run(block, tally, self._inside(points), passes=passes)
        return tally, values, more

    def _run(
        self, block: Block, tally: Tally, rows: PyTree, width: int = 1, passes: int = 1
    ) -> tuple[Tally, PyTree]:
        room = CPU_ELEMENTS if jax.default_backend() == "cpu" else WIDE_ELEMENTS
        most = self._chunk_size or room // (passes * self._model.footprint)
        return on_devices(in_chunks(block, max(most // width, 1)), self._axes)(tally, rows)

    def _inside(self, points: jax.Array) -> jax.Array:
        chex.assert_shape(points, (None, self.n))
        return self.box.rounded(self.box.clip(jnp.asarray(points, self.dtype)))

    def _differences(self, tally: Tally, x: jax.Array) -> tuple[Tally, Any]:
        points, slopes = stencil(self.box, x)
        tally, values = self.values(tally, points)
        return tally, (values[0], slopes(values))


def _clean(tally: Tally, values: jax.Array, grads: jax.Array) -> tuple[Tally, jax.Array, jax.Array]:
    """Count the gradients that are not finite, and make them so."""
    counts = jnp.isfinite(values)
    bad = jnp.sum(counts & ~jnp.all(jnp.isfinite(grads), axis=1), dtype=jnp.int32)
    grads = jnp.where(counts[:, None], finite_slopes(grads), 0)
    return tally._replace(bad_grads=tally.bad_grads + bad), values, grads
