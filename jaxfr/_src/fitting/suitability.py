"""The checks of a curve fit that need the box or the model, and not only the data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfr._src.calling.check import GOLDEN
from jaxfr._src.fitting.curves import Curves
from jaxfr._src.fitting.observations import Observations
from jaxfr._src.fitting.probes import Prober
from jaxfr._src.problem.box import make_box
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.trees import PyTree, is_traced

POINTWISE = 0.01  # of the largest: slopes that change by more, as other points move, depend on those


def check_count(fun: Any, data: Observations, prober: Prober, checks: Checks) -> None:
    box = make_box(*prober.bounds)[1]
    sets = [(one.present, np.size(one.ydata), 1 + np.iscomplexobj(one.ydata)) for one in data.sets]
    counted, message = (sets, box.lower, box.upper), ""
    if not is_traced(counted) and _too_few(*counted):
        prober.value(fun, has_aux=True)  # a wrong shape is the likelier cause, and raises here
        free = (box.lower < box.upper).sum()
        message = f"There are fewer points ({data.count}) than parameters ({free}) to fit."
    checks.refuse_if(_too_few, counted, Cause.TOO_FEW_POINTS, message)


def _too_few(sets: list[tuple[Any, int, int]], lower: Any, upper: Any) -> Any:
    count = sum(parts * (size if present is None else present.sum()) for present, size, parts in sets)
    return count < (lower < upper).sum()


def check_mixing(
    model: Any, data: Observations, refilled: PyTree, given: Mapping[str, Any], prober: Prober, checks: Checks
) -> None:
    """Gaps in xdata, and errors in it, need a model that takes each point by itself."""
    curves = Curves.of(model, data, given)
    if refilled is not None:
        others = Curves.of(model, dataclasses.replace(data, xdata=refilled), given)
        checks.refuse(
            prober.value(Partial(_mixes_gaps, curves, others)),
            Cause.AMBIGUOUS_GAP,
            "xdata has gaps, on which the model's values at other points depend. Remove those points from "
            "xdata and ydata, or fill the gaps and put them in ydata.",
        )
    if data.x_sigma:
        checks.refuse(
            prober.value(Partial(_mixes_points, curves)),
            Cause.MIXED_POINTS,
            "x_sigma needs a model whose value at a point depends on that point's xdata alone. In the place "
            "of t.mean() or t[0], say, use a number that you have worked out beforehand.",
        )


def _mixes_gaps(curves: Curves, others: Curves, x: PyTree, **noise: Any) -> jax.Array:
    """Whether a point that is fitted depends on what fills the gaps of xdata."""
    differs = [
        (True if one.present is None else one.present)
        & (abs(a - b) > jnp.finfo((1.0 * a).dtype).eps ** 0.5 * abs(a))
        for one, a, b in zip(curves.data.sets, curves(x, **noise)[0], others(x, **noise)[0], strict=True)
    ]
    return jnp.stack([each.any() for each in differs]).any()


def _mixes_points(curves: Curves, x: PyTree, **noise: Any) -> jax.Array:
    """Whether the slope at a point changes when about half of the others move the opposite way."""
    errors = curves.data.x_sigma
    mixed = [jnp.where((np.arange(a.size) * GOLDEN % 1 < 0.5).reshape(a.shape), a, -a) for a in errors]
    both = (jax.tree.leaves(curves.spreads(each, x, **noise)) for each in (errors, mixed))
    return jnp.stack(
        [abs(abs(a) - abs(b)).max() > POINTWISE * abs(b).max() for a, b in zip(*both, strict=True)]
    ).any()
