"""The objective as solvers see it: flat, boxed, counted, and free of NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxfr._src.core.box import Box, make_box
from jaxfr._src.core.model import Data, Model, make_model
from jaxfr._src.core.spread import Block, in_chunks, on_devices
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import PyTree


def _static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function on a box, over flat vectors of length `n`.

    Every evaluation takes a tally and returns a new one, which is how points are counted and the
    best is kept. Points are clipped into the box first. A value that is not finite comes back as
    +inf, and a gradient is always finite.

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
        fun: Callable[..., Any], lower: PyTree, upper: PyTree, *, x0: PyTree = None, args: Any = ()
    ) -> "Objective":
        """An objective for stepping a solver by hand. The arguments are those of `minimize`."""
        layout, box = make_box(lower, upper, x0)
        model, data = make_model(fun, layout, args, has_aux=False, stochastic=False)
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

    def new_tally(self) -> Tally:
        x = self.box.lower if self.box.guess is None else self.box.guess
        aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self._model.aux)
        zero = jnp.zeros((), jnp.int32)
        return Tally(x, jnp.full((), jnp.inf, self.dtype), aux, zero, zero, zero)

    def starts(self, fractions: jax.Array) -> jax.Array:
        """Starts from (m, n) points of the unit cube. The user's guess replaces the first."""
        points = self.box.at(fractions)
        return points if self.box.guess is None else points.at[0].set(self.box.guess)

    def reached_target(self, tally: Tally) -> jax.Array:
        return (tally.fun <= self._target) & jnp.isfinite(tally.fun)

    def values(self, tally: Tally, points: jax.Array) -> tuple[Tally, jax.Array]:
        """The values at (m, n) points."""

        def block(tally: Tally, points: jax.Array) -> tuple[Tally, jax.Array]:
            values, aux = self._model.at_points(points, self._data, self._noise)
            return _record(tally, points, values, aux)

        return self._run(block, tally, self._inside(points))

    def values_and_grads(self, tally: Tally, points: jax.Array) -> tuple[Tally, jax.Array, jax.Array]:
        """The values and gradients at (m, n) points."""

        def block(tally: Tally, points: jax.Array) -> tuple[Tally, Any]:
            (values, aux), grads = self._model.with_grads_at_points(points, self._data, self._noise)
            tally, values = _record(tally, points, values, aux)
            return _clean(tally._replace(njev=tally.njev + len(points)), values, grads)

        if self._model.differences:
            tally, (values, grads) = self.map(
                Objective._differences, tally, self._inside(points), 2 * self.n + 1
            )
        else:
            tally, (values, grads) = self._run(block, tally, self._inside(points))
        return tally, values, grads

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

    def _run(self, block: Block, tally: Tally, rows: PyTree, width: int = 1) -> tuple[Tally, PyTree]:
        most = None if self._chunk_size is None else max(self._chunk_size // width, 1)
        return on_devices(in_chunks(block, most), self._axes)(tally, rows)

    def _inside(self, points: jax.Array) -> jax.Array:
        chex.assert_shape(points, (None, self.n))
        return self.box.clip(jnp.asarray(points, self.dtype))

    def _differences(self, tally: Tally, x: jax.Array) -> tuple[Tally, Any]:
        """Central differences, which become one-sided at a wall."""
        scale = self.box.scale
        step = jnp.finfo(self.dtype).eps ** (1 / 3) * jnp.clip(jnp.abs(x), 1e-3 * scale, scale)
        step = jnp.maximum(step, 4 * jnp.finfo(self.dtype).eps * jnp.abs(x))
        ahead, behind = self.box.clip(x + step), self.box.clip(x - step)
        moved = jnp.eye(self.n, dtype=bool)
        points = jnp.concatenate([x[None], jnp.where(moved, ahead, x), jnp.where(moved, behind, x)])
        tally, values = self.values(tally, points)
        rise = values[1 : self.n + 1] - values[self.n + 1 :]
        grad = jnp.where(ahead > behind, rise / (ahead - behind), 0)
        tally, (_, grads) = _clean(tally, values[:1], grad[None])
        return tally, (values[0], grads[0])


def _record(tally: Tally, points: jax.Array, values: jax.Array, aux: PyTree) -> tuple[Tally, jax.Array]:
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    count, zero = jnp.full(1, len(values), jnp.int32), jnp.zeros(1, jnp.int32)
    return tally.merge(Tally(points, values, aux, count, zero, zero)), values


def _clean(tally: Tally, values: jax.Array, grads: jax.Array) -> tuple[Tally, Any]:
    """NaN components become zero; infinite ones keep their sign and match the largest finite one."""
    finite, counts = jnp.isfinite(grads), jnp.isfinite(values)
    size = jnp.max(jnp.where(finite, jnp.abs(grads), 0), axis=1, keepdims=True)
    bad = jnp.sum(counts & ~jnp.all(finite, axis=1), dtype=jnp.int32)
    grads = jnp.where(finite, grads, jnp.sign(grads) * jnp.where(size > 0, size, 1))
    grads = jnp.where(counts[:, None] & ~jnp.isnan(grads), grads, 0)
    return tally._replace(bad_grads=tally.bad_grads + bad), (values, grads)
