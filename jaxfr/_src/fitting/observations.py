"""The data of a curve fit: checked, with its gaps found and its weights ready."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.fitting import gaps, noise, sets
from jaxfr._src.fitting.gaps import NAN, either, filled, in_one_call, is_nan, missing, unmasked
from jaxfr._src.fitting.labels import aligned, deviation_of, numbers_of
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.data import xp_for
from jaxfr._src.problem.precision import warn
from jaxfr._src.problem.units import unit_of
from jaxfr._src.trees import PyTree, is_traced

NAN_POLICIES = ("raise", "omit")
_INFINITE = "{} is infinite. Make it NaN, and pass nan_policy='omit'."


class DataSet(NamedTuple):
    """Gaps hold harmless numbers, so that no NaN reaches a derivative."""

    ydata: Any
    present: Any  # like ydata; None if there can be no gap
    sigma: Any  # broadcasts to ydata, or None
    root: Any  # the Cholesky factor of a covariance matrix, or None

    def whitened(self, errors: jax.Array) -> jax.Array:
        """Differences of the curve in units of their uncertainty; zero in the gaps."""
        errors = errors if self.present is None else jnp.where(self.present, errors, 0)
        if self.root is not None:
            root = self.root.astype(errors.dtype)
            return jax.scipy.linalg.solve_triangular(root, errors.ravel(), lower=True).reshape(errors.shape)
        return errors if self.sigma is None else errors / self.sigma

    @property
    def count(self) -> Any:
        """Of the real numbers to fit."""
        points = np.size(self.ydata) if self.present is None else self.present.sum()
        return points * (2 if np.iscomplexobj(self.ydata) else 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observations:
    xdata: PyTree
    sets: tuple[DataSet, ...]
    x_sigma: tuple[Any, ...]  # one for each predictor that has errors, like its leaf and zero for the others
    uncertain: tuple[int, ...] = dataclasses.field(
        metadata={"static": True}
    )  # which leaf each of those is of
    feet: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # its set and axis; None if shared
    structure: Any = dataclasses.field(metadata={"static": True})  # of the sets in ydata
    paths: tuple[str, ...] = dataclasses.field(metadata={"static": True})  # such as ['north']; empty for one
    units: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # of each set, or None

    @property
    def count(self) -> Any:
        return sum(each.count for each in self.sets)

    def check_noise(self, loss: str, checks: Checks) -> None:
        """Refuse kinds of noise that do not go together."""
        for path, (ydata, _, sigma, root) in zip(self.paths, self.sets, strict=True):
            if loss == "poisson":
                if sigma is not None or root is not None or self.x_sigma or np.iscomplexobj(ydata):
                    raise ValueError(
                        "loss='poisson' takes real counts and no sigma or x_sigma: counts carry their own "
                        "uncertainty."
                    )
                message = f"ydata{path}{{}} is negative, but loss='poisson' takes counts."
                checks.refuse_if(_is_negative, (ydata,), Cause.NEGATIVE_COUNTS, message)
            elif self.x_sigma and (root is not None or np.iscomplexobj(ydata)):
                what = f"ydata{path} is complex" if root is None else f"sigma{path} is a covariance matrix"
                raise ValueError(
                    f"x_sigma adds to the variance of one real point at a time, but {what}. Make the true "
                    "xdata parameters of the fit, with a prior."
                )
            elif self.x_sigma and sigma is None:
                warn(f"x_sigma is weighed against sigma{path}, which is not given, and so is taken as 1.")


def observe(
    xdata: PyTree, ydata: PyTree, sigma: PyTree, nan_policy: str, checks: Checks, x_sigma: PyTree = None
) -> tuple[Observations, PyTree]:
    """The observations, and their xdata again with other numbers in its gaps, or None if it can have none."""
    if nan_policy not in NAN_POLICIES:
        raise ValueError(f"nan_policy must be 'raise' or 'omit'; got {nan_policy!r}.")
    omit, (paths, given, structure) = nan_policy == "omit", sets.split(ydata, sigma)
    names = tuple(map(jax.tree_util.keystr, paths))
    arrays = [numbers_of(f"ydata{name}", each) for name, each in zip(names, given, strict=True)]
    if not arrays or not all(array.size for array in arrays):
        empty = next((name for name, array in zip(names, arrays, strict=True) if not array.size), "")
        raise ValueError(f"ydata{empty} is empty: there are fewer points than parameters.")

    pairs, x_structure = jax.tree.flatten_with_path(xdata, is_leaf=gaps.is_list_of_numbers)
    deviations = sets.shared_out("x_sigma", x_sigma, x_structure, "xdata")
    spoilt: list[list[Any]] = [[] for _ in arrays]
    predictors, errors = [], []
    for index, ((path, leaf), deviation) in enumerate(zip(pairs, deviations, strict=True)):
        # A leaf belongs to the set at whose place it is, and else to all.
        served = [i for i, own in enumerate(paths) if path[: len(own)] == own] or range(len(paths))
        name, shapes = jax.tree_util.keystr(path), [arrays[i].shape for i in served]
        leaf = aligned(leaf, given[served[0]]) if getattr(leaf, "ndim", 0) == len(shapes[0]) > 1 else leaf
        predictors.append(gaps.predictor(f"xdata{name}", leaf, shapes, omit, checks))
        taken_out = [predictors[-1].gaps]
        if deviation is not None and (found := noise.x_errors(name, deviation, leaf, shapes, omit, checks)):
            foot = None if found[2] is None else (served[0], found[2])
            errors += [(each, index, foot) for each in found[0]]
            taken_out.append(found[1])
        for each in taken_out:
            for i, points in zip(served, each, strict=False):
                spoilt[i].append(points)
    if x_sigma is not None and not errors:
        raise ValueError(
            "x_sigma is given, but xdata holds no array of numbers that it could be the errors of."
        )

    sigmas = sets.shared_out("sigma", sigma, structure, "ydata")
    each_set = zip(names, given, arrays, sigmas, spoilt, strict=True)
    x_errors, uncertain, feet = zip(*errors, strict=True) if errors else ((), (), ())
    data = Observations(
        jax.tree.unflatten(x_structure, [each.filled for each in predictors]),
        tuple(_data_set(*arguments, omit, checks) for arguments in each_set),
        *(x_errors, uncertain, feet, structure, names),
        tuple(map(unit_of, given)),
    )
    if all(each.refilled is None for each in predictors):
        return data, None
    return data, jax.tree.unflatten(
        x_structure, [a.filled if a.refilled is None else a.refilled for a in predictors]
    )


def _data_set(
    name: str, given: Any, array: Any, deviation: Any, spoilt: list[Any], omit: bool, checks: Checks
) -> DataSet:
    (ydata, mask), sigma, sigma_mask, matrix = unmasked(array), None, None, False
    if deviation is not None:
        sigma, sigma_mask = unmasked(deviation_of(f"sigma{name}", deviation, f"ydata{name}", given))
        matrix = noise.is_matrix(name, sigma, ydata)
    present = None
    if omit or any(each is not None for each in (mask, sigma_mask, *spoilt)):
        ydata, sigma, present = _without_gaps(ydata, mask, sigma, sigma_mask, spoilt, omit, matrix)
    root = noise.root_of(name, sigma, checks) if matrix else None
    if sigma is not None and not matrix:
        sigma = _finite(f"sigma{name}", sigma, Cause.NAN_IN_SIGMA, checks)
        checks.refuse_if(
            _not_positive,
            (sigma,),
            Cause.BAD_SIGMA,
            f"sigma{name}{{}} is zero or negative. It is a standard deviation: leave out points that "
            "have none.",
        )
    return DataSet(
        _finite(f"ydata{name}", ydata, Cause.NAN_IN_YDATA, checks), present, None if matrix else sigma, root
    )


@in_one_call(5, 6)
def _without_gaps(
    ydata: Any, mask: Any, sigma: Any, sigma_mask: Any, spoilt: list[Any], omit: bool, matrix: bool
) -> tuple[Any, Any, Any]:
    """ydata and sigma with their gaps filled, and the points that are left."""
    xp = xp_for(ydata, sigma, spoilt)
    unknown = None if sigma is None else missing(sigma, sigma_mask, omit)
    if matrix and unknown is not None:  # a point with no variance is a gap; an unknown covariance is an error
        sigma, unknown = xp.where(unknown, np.nan, sigma), unknown.diagonal().reshape(ydata.shape)
    out = xp.broadcast_to(either(np.False_, missing(ydata, mask, omit), unknown, *spoilt), ydata.shape)
    if matrix:  # the row and column of the identity leave the other points their own covariance
        sigma = xp.where(out.ravel()[:, None] | out.ravel(), np.eye(out.size), sigma)
    elif sigma is not None:
        sigma = xp.where(out, 1, sigma)
    return filled(ydata, out), sigma, ~out


def _finite(name: str, array: Any, if_nan: Cause, checks: Checks) -> Any:
    checks.refuse_if(is_nan, (array,), if_nan, name + NAN)
    checks.refuse_if(_is_infinite, (array,), Cause.INFINITE_DATA, name + _INFINITE)
    return array if is_traced(array) or array.dtype.kind in "fc" else array.astype(float)


def _is_infinite(array: Any) -> Any:
    return xp_for(array).isinf(array)


def _is_negative(array: Any) -> Any:
    return array < 0


def _not_positive(array: Any) -> Any:
    return array.real <= 0
