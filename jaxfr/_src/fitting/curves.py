"""A model against its observations: its curves and its residuals."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import finite_or
from jaxfr._src.calling.check import GOLDEN
from jaxfr._src.fitting.functions import call_model, declared, with_aux
from jaxfr._src.fitting.losses import poisson_deviance, real_vector, sum_of_squares
from jaxfr._src.fitting.observations import DataSet, Observations
from jaxfr._src.fitting.orthogonal import by_distance, by_likelihood
from jaxfr._src.fitting.sets import shared_out
from jaxfr._src.problem.layout import is_coordinate
from jaxfr._src.problem.parts import Squares
from jaxfr._src.problem.units import in_unit
from jaxfr._src.trees import PyTree, is_key

SECANT = 0.1  # of x_sigma: the step of a difference by xdata, which is long since it is differenced again


@functools.partial(jax.tree_util.register_dataclass, data_fields=["model", "data"], meta_fields=["has_aux"])
@dataclasses.dataclass(frozen=True)
class Curves:
    """Its methods are to be traced, once the model has been settled."""

    model: Any  # of x, and of a shift for each predictor that has errors
    data: Observations  # but for xdata, which the model holds
    has_aux: bool

    @staticmethod
    def of(model: Any, data: Observations, given: Mapping[str, Any], between: bool = False) -> "Curves":
        """With `between`, the model is taken part of the way from each point to the next."""
        has_aux, count = bool(given.get("has_aux")), len(data.uncertain)

        def how(model: Any, x: PyTree, /, *rest: Any, **noise: Any) -> Any:
            shifts, (xdata, *args) = rest[:count], rest[count:]
            if shifts or between:
                leaves, structure = jax.tree.flatten(xdata)
                for index, shift in zip(data.uncertain, shifts, strict=True):
                    leaves[index] = leaves[index] + shift
                xdata = jax.tree.unflatten(structure, map(_towards_next, leaves) if between else leaves)
            output = call_model(model, x, xdata, *args, **noise)
            if all(unit is None for unit in data.units):
                return output
            output, aux = with_aux(output, has_aux)
            each = zip(_by_set(output, data), data.units, strict=True)
            output = data.structure.unflatten(
                [a if u is None else in_unit("The model", a, u) for a, u in each]
            )
            return (output, aux) if has_aux else output

        inputs = tuple(np.zeros(errors.shape) for errors in data.x_sigma)
        function = declared("model", model, given, data.xdata, how=how, inputs=inputs)
        return Curves(function, dataclasses.replace(data, xdata=None), has_aux)

    def __call__(self, x: PyTree, *shifts: jax.Array, **noise: Any) -> tuple[list[jax.Array], PyTree]:
        """A curve like the ydata of each set, and aux."""
        output, aux = with_aux(self.model(x, *(shifts or self._unshifted(x)), **noise), self.has_aux)
        return list(map(_like_ydata, _by_set(output, self.data), self.data.sets, self.data.paths)), aux

    def squares(
        self, loss: str, f_scale: Any, polish: bool, x: PyTree, **noise: Any
    ) -> tuple[Any, Squares, PyTree]:
        """The value, what lies behind it, and aux. With errors in x, a `polish` has its own residuals."""
        data, (curves, aux) = self.data, self(x, **noise)
        if loss == "poisson":
            each = [
                poisson_deviance(curve, one.ydata, True if one.present is None else one.present)
                for curve, one in zip(curves, data.sets, strict=True)
            ]
            totals, parts = zip(*each, strict=True)
            *vectors, points, shown, _ = zip(*parts, strict=True)
            joined: Any = *map(jnp.concatenate, vectors), sum(points), data.structure.unflatten(shown)
            return sum(totals), Squares(*joined), aux

        def linear(shifts: list[jax.Array]) -> Any:
            errors = self._whitened(self(x, *shifts, **noise)[0])
            spreads = self.spreads(data.x_sigma, x, shifts, **noise)
            return errors, [
                [one.whitened(a) for one, a in zip(data.sets, each, strict=True)] for each in spreads
            ]

        if not data.x_sigma:
            residuals = self._whitened(curves)
        elif polish:
            residuals = by_distance(data, linear, self._unshifted(x)[0].dtype)
        else:
            residuals = by_likelihood(data, *linear(self._unshifted(x)))
        return *sum_of_squares(data.structure.unflatten(residuals), loss, f_scale, data.count), aux

    def errors(self, x: PyTree, **noise: Any) -> jax.Array:
        """The residuals in one vector, with no regard for the loss or for x_sigma."""
        return real_vector(self._whitened(self(x, **noise)[0]))

    def _whitened(self, curves: list[jax.Array]) -> list[jax.Array]:
        return [one.whitened(curve - one.ydata) for one, curve in zip(self.data.sets, curves, strict=True)]

    def spreads(self, errors: Any, x: PyTree, shifts: Any = None, **noise: Any) -> list[list[jax.Array]]:
        """How far each curve moves, to first order, as each predictor does by its `errors`."""
        at = shifts or self._unshifted(x)

        def spread(index: int, error: Any) -> list[jax.Array]:
            def curves(shift: jax.Array) -> list[jax.Array]:
                return self(x, *at[:index], shift, *at[index + 1 :], **noise)[0]

            error = jnp.asarray(error, at[index].dtype)
            if self.model.traced:
                with contextlib.suppress(TypeError):  # if it has only a reverse rule
                    moves = jax.jvp(curves, (at[index],), (error,))[1]
                    return [finite_or(move, 0) for move in moves]  # a blank dose has no slope, and is exact
            ahead, behind = curves(at[index] + SECANT * error), curves(at[index] - SECANT * error)
            return [(a - b) / (2 * SECANT) for a, b in zip(ahead, behind, strict=True)]

        return [spread(index, error) for index, error in enumerate(errors)]

    def _unshifted(self, x: PyTree) -> list[jax.Array]:
        dtype = next(leaf.dtype for leaf in jax.tree.leaves(x) if is_coordinate(leaf))
        return [jnp.zeros(errors.shape, dtype) for errors in self.data.x_sigma]


def _towards_next(leaf: Any) -> Any:
    """An array of floats, moved along each axis. It keeps its order and its range."""
    if not isinstance(leaf, np.ndarray | jax.Array) or is_key(leaf) or leaf.dtype.kind != "f":
        return leaf
    for axis, size in enumerate(leaf.shape):
        leaf = leaf + GOLDEN * (leaf.take(np.minimum(np.arange(size) + 1, size - 1), axis) - leaf)
    return leaf


def _by_set(output: Any, data: Observations) -> list[Any]:
    return shared_out("The model's output", output, data.structure, "ydata", shares=False)


def _like_ydata(curve: Any, data: DataSet, path: str) -> jax.Array:
    ydata = data.ydata
    if isinstance(curve, dict):
        raise TypeError(f"The model returned a dict, but ydata{path} is one array. Give them one structure.")
    curve = jnp.asarray(curve)
    if jnp.iscomplexobj(curve) and not jnp.iscomplexobj(ydata):
        raise TypeError(
            f"The model is complex, but ydata{path} is real. Return its real part or its modulus."
        )
    if curve.shape == ydata.shape or curve.ndim == 0:
        return jnp.broadcast_to(curve, ydata.shape)
    raise ValueError(
        f"The model returned shape {curve.shape}, but ydata{path} has shape {ydata.shape}. Give them one "
        "shape: broadcasting would compare each prediction with every measurement."
    )
