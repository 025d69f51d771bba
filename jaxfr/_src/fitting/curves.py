"""A model against its observations: its curves, its residuals, and the checks that take calls of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfr._src.engine.tracing import GOLDEN
from jaxfr._src.fitting.functions import predict, with_aux
from jaxfr._src.fitting.losses import poisson_deviance, real_vector, sum_of_squares
from jaxfr._src.fitting.observations import Observations
from jaxfr._src.fitting.probes import Prober
from jaxfr._src.fitting.sets import shared_out
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.parts import Squares
from jaxfr._src.trees import PyTree, is_key, is_numeric, is_traced

SECANT = 0.1  # of x_sigma: the step of a difference by xdata, which is long since it is differenced again
POINTWISE = 0.01  # of the largest: slopes that differ by more, as their neighbours move, depend on those


@functools.partial(jax.tree_util.register_dataclass, data_fields=["model", "data"], meta_fields=["has_aux"])
@dataclasses.dataclass(frozen=True)
class Curves:
    """Each method is a function of (x, *args), to be traced."""

    model: Callable[..., Any]
    data: Observations
    has_aux: bool

    def __call__(
        self, xdata: PyTree, x: PyTree, /, *args: Any, **noise: Any
    ) -> tuple[list[jax.Array], PyTree]:
        """A curve like the ydata of each set, and aux."""
        found, aux = with_aux(predict(self.model, x, xdata, *args, **noise), self.has_aux)
        each = shared_out("The model's output", found, self.data.structure, "ydata", shares=False)
        return list(map(_like_ydata, each, [one.ydata for one in self.data.sets], self.data.paths)), aux

    def squares(
        self, loss: str, f_scale: Any, x: PyTree, /, *args: Any, **noise: Any
    ) -> tuple[Any, Squares, Any]:
        """The value, what lies behind it, and aux."""
        data, (curves, aux) = self.data, self(self.data.xdata, x, *args, **noise)
        if loss == "poisson":
            each = [
                poisson_deviance(curve, one.ydata, True if one.present is None else one.present)
                for curve, one in zip(curves, data.sets, strict=True)
            ]
            totals, parts = zip(*each, strict=True)
            *vectors, points, shown, _ = zip(*parts, strict=True)
            joined: Any = *map(jnp.concatenate, vectors), sum(points), data.structure.unflatten(shown)
            return sum(totals), Squares(*joined), aux
        spreads = self._spreads(1, x, *args, **noise)
        residuals = [one.whitened(curves[i], [a[i] for a in spreads]) for i, one in enumerate(data.sets)]
        return *sum_of_squares(data.structure.unflatten(residuals), loss, f_scale, data.count), aux

    def mixes_gaps(self, refilled: PyTree, x: PyTree, /, *args: Any, **noise: Any) -> jax.Array:
        """Whether a point that is fitted depends on what fills the gaps of xdata."""
        both = (self(xdata, x, *args, **noise)[0] for xdata in (self.data.xdata, refilled))
        differs = [
            (True if one.present is None else one.present) & (abs(a - b) > _eps(x) ** 0.5 * abs(a))
            for one, a, b in zip(self.data.sets, *both, strict=True)
        ]
        return jnp.stack([each.any() for each in differs]).any()

    def mixes_points(self, x: PyTree, /, *args: Any, **noise: Any) -> jax.Array:
        """Whether the slope at a point changes when some of the others move the opposite way."""
        both = (jax.tree.leaves(self._spreads(signs, x, *args, **noise)) for signs in (1, -1))
        differs = [abs(abs(a) - abs(b)).max() > POINTWISE * abs(b).max() for a, b in zip(*both, strict=True)]
        return jnp.stack(differs).any()

    def between(self, kinds: str, x: PyTree, /, *args: Any, **noise: Any) -> jax.Array:
        """The residuals, and those of the curve part of the way to the next point, where an alias differs.

        Only arrays of these `kinds` of dtype move, since a model may take integers for an index.
        """

        def moved(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray | jax.Array) or is_key(leaf) or leaf.dtype.kind not in kinds:
                return leaf
            for axis, size in enumerate(leaf.shape):
                ahead = leaf.take(np.minimum(np.arange(size) + 1, size - 1), axis)
                leaf = (1 - GOLDEN) * leaf + GOLDEN * ahead
            return leaf

        places = [self.data.xdata, *[jax.tree.map(moved, self.data.xdata)] * bool(kinds)]
        curves = (zip(self.data.sets, self(xdata, x, *args, **noise)[0], strict=True) for xdata in places)
        return real_vector([one.whitened(curve, []) for each in curves for one, curve in each])

    def _spreads(self, other_sign: int, x: PyTree, /, *args: Any, **noise: Any) -> list[list[jax.Array]]:
        """How far each curve moves for the errors of each predictor. About half of those get `other_sign`."""
        leaves, structure = jax.tree.flatten(self.data.xdata)

        def curves(index: int, leaf: Any) -> list[jax.Array]:
            return self(
                jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]]),
                x,
                *args,
                **noise,
            )[0]

        def spread(index: int, errors: Any) -> list[jax.Array]:
            leaf, along = leaves[index], functools.partial(curves, index)
            if other_sign < 0:
                errors = errors * np.where(np.arange(errors.size) * GOLDEN % 1 < 0.5, 1, -1).reshape(
                    errors.shape
                )
            if is_traced(leaf):
                try:
                    return jax.jvp(along, (leaf.astype(_dtype(x)),), (jnp.asarray(errors, _dtype(x)),))[1]
                except (TypeError, ValueError):  # it has no forward rule. An error of its own comes again
                    pass
            ahead, behind = along(leaf + SECANT * errors), along(leaf - SECANT * errors)
            return [(a - b) / (2 * SECANT) for a, b in zip(ahead, behind, strict=True)]

        return list(map(spread, self.data.uncertain, self.data.x_sigma))


def check_count(data: Observations, prober: Prober, checks: Checks, trace: Callable[[], Any]) -> None:
    """A wrong shape is a likelier cause of too few points, so that `trace` may raise first."""
    sets = [(one.present, np.size(one.ydata), 1 + np.iscomplexobj(one.ydata)) for one in data.sets]
    counted, message = (sets, prober.box.lower, prober.box.upper), ""
    if not is_traced(counted) and _too_few(*counted):
        trace()
        free = (prober.box.lower < prober.box.upper).sum()
        message = f"There are fewer points ({data.count}) than parameters ({free}) to fit."
    checks.refuse_if(_too_few, counted, Cause.TOO_FEW_POINTS, message)


def _too_few(sets: list[tuple[Any, int, int]], lower: Any, upper: Any) -> Any:
    count = sum(parts * (size if present is None else present.sum()) for present, size, parts in sets)
    return count < (lower < upper).sum()


def check_mixing(curves: Curves, refilled: PyTree, prober: Prober, checks: Checks) -> None:
    """Gaps in xdata, and errors in it, need a model that takes each point by itself."""
    if refilled is not None:
        checks.refuse(
            prober.holds(Partial(Curves.mixes_gaps, curves, refilled)),
            Cause.AMBIGUOUS_GAP,
            "xdata has gaps, on which the model's values at other points depend. Remove those points from "
            "xdata and ydata, or fill the gaps and put them in ydata.",
        )
    if curves.data.x_sigma:
        checks.refuse(
            prober.holds(Partial(Curves.mixes_points, curves)),
            Cause.MIXED_POINTS,
            "x_sigma needs a model whose value at a point depends on that point's xdata alone. In the place "
            "of t.mean() or t[0], say, use a number that you have worked out beforehand.",
        )


def _dtype(x: PyTree) -> np.dtype:
    return np.result_type(
        *(leaf.dtype for leaf in jax.tree.leaves(x) if is_numeric(leaf) and not is_key(leaf))
    )


def _eps(x: PyTree) -> float:
    return float(np.finfo(_dtype(x)).eps)


def _like_ydata(curve: Any, ydata: jax.Array, path: str) -> jax.Array:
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
