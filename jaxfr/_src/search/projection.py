"""The structure that a fit's Jacobian reveals, and what is left of its errors after a Gauss-Newton step.

In the linear parameters that step is exact (variable projection: Golub and Pereyra, 1973). Under vmap the
columns, and all that follows from them alone, are computed once for the members that share them.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import (
    Array,
    clip,
    diagonal,
    dot,
    finite_or,
    gram,
    matvec,
    namespace,
    norm,
    outer,
    put,
    restricted,
    solve_positive,
    stored,
    take,
    vecmat,
)
from jaxfr._src.evaluation.evaluator import COMMON_BLOCK
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.pointwise import Errors
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.search.minima import Points

BUCKETS = 32  # of a sketch, which then gives the distance between two vectors to about a tenth
SHIFT = (3 - 5**0.5) / 2  # of its range, each parameter is moved: no simple fraction, as a period may be
RIDGE = 16  # roundings for each parameter, below which columns count as dependent
TO_BOUND = 0.999  # a solved parameter goes this share of the way, for a height of zero hides its peak
OPEN_REACH = 4  # on an open side, a line reaches this many times max(|x0|, 1) from the guess


class Normal(NamedTuple):
    """The normal equations at each of several points, for columns of unit length."""

    total: Array  # the sum of squares
    grad: Array  # half its gradient
    gram: Array
    lengths: Array  # of the columns as they were

    @staticmethod
    def of(errors: Errors) -> "Normal":
        xp, products = namespace(errors.columns), finite_or(gram(errors.columns, errors.columns), 0)
        lengths = xp.sqrt(diagonal(products))
        inverse = xp.where(lengths > 0, 1 / lengths, 0)
        grad = finite_or(matvec(errors.columns, errors.values) * inverse, 0)
        return Normal(dot(errors.values, errors.values), grad, products * outer(inverse, inverse), lengths)

    def solved(self, free: Array, columns: Array) -> Array:
        """The inverse of the `free` part of the Gram matrix, times `columns`."""
        ridge = RIDGE * len(free) * np.finfo(self.gram.dtype).eps
        return solve_positive(restricted(self.gram, free & (self.lengths > 0), ridge), columns)

    def inverse(self, free: Array) -> Array:
        eye = np.eye(len(free), dtype=self.gram.dtype)
        return self.solved(free, namespace(self.gram).broadcast_to(eye, self.gram.shape))

    def least(self, free: Array) -> Array:
        """The sum of squares after an unbounded step in the `free` parameters; inf if there is none."""
        grad = namespace(self.grad).where(free, self.grad, 0)
        return self._safely(self.total - dot(grad, self.solved(free, grad[..., None])[..., 0]))

    def stepped(self, box: Box, points: Array, free: Array, origin: Array) -> Points:
        """The points with their `free` parameters solved for inside the box, and their sums of squares.

        `origin` is where these equations hold.
        """
        xp = box.xp
        step = -matvec(self.inverse(free), xp.where(free, self.grad, 0)) / self.lengths
        ends = (bound + (1 - TO_BOUND) * (points - bound) for bound in (box.lower, box.upper))
        solved = xp.where(free, clip(origin + finite_or(step, 0), *ends), points)
        scaled = (solved - origin) * self.lengths
        total = self.total + matvec(scaled[:, None], 2 * self.grad + matvec(self.gram, scaled))[:, 0]
        return Points(box.clip(solved.astype(points.dtype)), self._safely(total))

    def _safely(self, total: Array) -> Array:
        """What rounding may have cancelled is added back, so that no point wins by it."""
        return finite_or(total + RIDGE * np.finfo(total.dtype).eps * self.total, np.inf)


def weighted(errors: Errors, roots: Array | None) -> Errors:
    """Each error times the root of its weight, if there are weights."""
    return errors if roots is None else Errors(errors.values * roots, errors.columns * roots, None, None)


def sketch(vectors: Array) -> Array:
    """A few sums with random signs, which keep the distances between long vectors (a count sketch)."""
    xp, length = namespace(vectors), vectors.shape[-1]
    padded = xp.concatenate([vectors, xp.zeros((*vectors.shape[:-1], -length % BUCKETS), vectors.dtype)], -1)
    return (padded.reshape(*vectors.shape[:-1], -1, BUCKETS) * _signs(-(-length // BUCKETS))).sum(-2)


@functools.lru_cache(4)
def _signs(rows: int) -> np.ndarray:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (rows, BUCKETS))


class Lines(NamedTuple):
    """Each parameter's range as a line from 0 to 1. It is on a log scale where the sign cannot change."""

    lower: Array
    upper: Array

    @staticmethod
    def through(box: Box, x: Array) -> "Lines":
        lower, upper = box.region(OPEN_REACH)
        return Lines(box.xp.minimum(lower, x), box.xp.maximum(upper, x))

    def at(self, shares: Array) -> Array:
        xp, (lower, upper) = namespace(self.lower), self
        x = xp.where(self._logs != 0, lower * xp.exp(shares * self._logs), lower + shares * (upper - lower))
        return clip(x, lower, upper)

    def share(self, x: Array) -> Array:
        xp, (lower, upper) = namespace(self.lower), self
        shares = xp.where(self._logs != 0, xp.log(x / lower) / self._logs, (x - lower) / (upper - lower))
        return clip(finite_or(shares, 0), 0, 1)

    @property
    def _logs(self) -> Array:
        return finite_or(namespace(self.lower).log(self.upper / self.lower), 0)


class Structure(NamedTuple):
    change: Array  # (n, n): by what share of its length column i changes when parameter j is moved, at [j, i]
    linear: Array  # a set of parameters whose columns change with none of them
    separable: Array  # whether the rest matter only through the columns of those
    normal: Normal  # at the point itself
    serial: Array  # the correlation there between each error and the next


def structure_evals(objective: Objective) -> int:
    return _probed(objective) * objective.evals_per_gradient


def _probed(objective: Objective) -> int:
    return -(-(objective.n + 1) // COMMON_BLOCK) * COMMON_BLOCK


def structure_at(objective: Objective, tally: Tally, x: Array, roots: Any = None) -> tuple[Tally, Structure]:
    """Move each parameter in turn, and see which columns change."""
    box, xp, n, lines = objective.box, objective.xp, objective.n, Lines.through(objective.box, x)
    moved = box.rounded(lines.at((lines.share(x) + SHIFT) % 1))
    points = xp.where(np.eye(_probed(objective), n, dtype=bool), moved, x)

    def digest(errors: Errors) -> Any:
        errors = weighted(errors, roots)
        serial = dot(errors.values[:, 1:], errors.values[:, :-1])
        return sketch(errors.values), sketch(errors.columns), serial, Normal.of(errors)

    tally, _, (values, sketches, serial, normals) = objective.with_errors(tally, points, digest)
    sizes = xp.maximum(normals.lengths[:n], normals.lengths[n])
    change = xp.where(sizes == 0, 0, finite_or(norm(sketches[:n] - sketches[n]) / sizes, 1))
    rounding = np.finfo(x.dtype).eps ** (1 / 3 if objective.model.differences else 1 / 2)
    changes = change > rounding
    alone = ~diagonal(changes) & (normals.lengths[n] > 0) & (box.scale > 0) & box.continuous
    # Of two that multiply each other, the earlier is taken: it is more often a factor of the whole.
    linear = alone & ~((changes | changes.T) & alone & np.tri(n, k=-1, dtype=bool)).any(-1)
    terms = vecmat(xp.where(linear, points, 0), sketches)
    rests, sizes = values - terms, norm(values) + norm(terms)
    separable = linear.any() & ~(norm(rests - rests[n]) > rounding * (sizes + sizes[n])).any()
    return tally, Structure(change, linear, separable, take(normals, n), serial[n] / normals.total[n])


def projected(
    objective: Objective, tally: Tally, points: Array, linear: Array, roots: Any = None
) -> tuple[Tally, Points]:
    """The points with the best values of their `linear` parameters, and the sums of squares there."""
    tally, _, normal = objective.with_errors(tally, points, lambda errors: Normal.of(weighted(errors, roots)))
    return tally, normal.stepped(objective.box, points, linear, points)


def projected_along(
    objective: Objective, tally: Tally, points: Array, at: np.ndarray
) -> tuple[Tally, Points]:
    """The same for parameters whose indices are known, so that no work is spent on the other columns."""
    box = objective.box

    def digest(errors: Errors) -> Points:
        if not len(at):
            return Points(errors.x, finite_or(dot(errors.values, errors.values), np.inf))
        normal, own = Normal.of(errors._replace(columns=errors.columns[:, at])), errors.x[:, at]
        free = ((box.scale > 0) & box.continuous)[at]
        solved = normal.stepped(Box(box.lower[at], box.upper[at], None), own, free, own)
        return solved._replace(x=put(errors.x, (slice(None), at), solved.x))

    tally, _, found = objective.with_errors(tally, points, digest, columns_only=True)
    return tally, found


def separably_projected(
    objective: Objective, tally: Tally, points: Array, linear: Array
) -> tuple[Tally, Points]:
    """The same for a separable model. Less its linear terms, its errors are one vector at every point.

    So a batch that shares the columns meets its data in one matrix product.
    """
    xp = objective.xp

    def digest(errors: Errors) -> Normal:
        terms = vecmat(xp.where(linear, errors.x, 0), errors.columns)
        least = xp.fmin(dot(terms, terms), np.inf).argmin()  # where taking them away loses the fewest digits
        normal = Normal.of(errors._replace(values=stored(errors.values[least] - terms[least])))
        return normal._replace(total=xp.where(xp.isfinite(terms).all(-1), normal.total, np.inf))

    tally, _, normal = objective.with_errors(tally, points, digest, columns_only=True)
    return tally, normal.stepped(objective.box, points, linear, xp.where(linear, 0, points))
