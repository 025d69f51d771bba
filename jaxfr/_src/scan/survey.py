"""Scanning every nonlinear parameter of the best fit so far, and making starts of what each scan finds.

Parameters whose columns change together are partners, and make a component: a peak, or a tone. The weakest
component goes first, since it is the likeliest to be wrong.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, diagonal, finite_or, namespace, put, when
from jaxfr._src.evaluation.evaluator import COMMON_BLOCK
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.scan.line import BLOCK, BLOCKS, KNOTS, Line, Scanner
from jaxfr._src.search import design
from jaxfr._src.search.minima import Points
from jaxfr._src.search.projection import projected, structure_at, structure_evals
from jaxfr._src.search.screen import winners

PARTNERED = 0.25  # the share by which a partner's column changes. In log(a + b), say, all change a little
SCREENED = 16  # draws of the partners for each start
JIGGLE = 0.01  # of their ranges, within a factor of three: how far parameters with no slope move together
PATTERN = 4  # standard errors of the correlation between neighbouring errors
FEWEST_STARTS = 6  # from each scan. Two thirds are at its dips, and in the rest the whole component is new


class Survey(NamedTuple):
    record: Array  # the value of the fit that is being scanned; NaN before there is one
    centre: Array
    linear: Array
    partners: Array  # (n, n)
    strength: Array  # (n,): how far the sum of squares would rise without each parameter's component
    todo: Array  # the parameters whose scans have not begun
    line: Line
    scanning: Array  # whether the line has yet to give its starts
    open: Array  # whether a pass has begun, and not ended
    passes: Array  # over all the parameters, that found nothing lower
    rugged: Array  # the parameters that have needed a grid, whose values are hard to find again
    unscanned: Array  # the parameters whose scans were thinned
    unexplained: Array  # whether the errors still show a pattern
    slopeless: Array  # the parameters that only move a jump, and so no descent

    @staticmethod
    def blank(x: Array, starts: int) -> "Survey":
        xp = namespace(x)
        none, zero = xp.zeros(len(x), bool), xp.zeros((), np.int32)
        line, partners = Line.blank(x, 2 * starts // 3), xp.zeros((len(x), len(x)), bool)
        no, nan = zero > 0, xp.full((), np.nan, x.dtype)
        return Survey(nan, x, none, partners, 0 * x, none, line, no, no, zero, none, none, no, none)

    def evals(self, objective: Objective, starts: int) -> Array:
        """The most that `advance` can take."""
        xp, line = objective.xp, self.line
        blocks = xp.where(self.scanning, xp.minimum(line.length - line.cursor, BLOCKS), BLOCKS)
        points = COMMON_BLOCK * objective.model.reweighted + KNOTS + blocks * BLOCK + starts * SCREENED
        return structure_evals(objective) + points * objective.evals_per_gradient


def advance(
    objective: Objective, tally: Tally, survey: Survey, best: Points, key: Array, starts: int
) -> tuple[Tally, Survey, Array]:
    """Scan a stretch further. The starts, best first, are real only if that ends the line's `scanning`."""
    box, xp, u = objective.box, objective.xp, design.uniforms(key, starts, objective)
    anew, (leader, record) = ~survey.open, best
    centre, roots = xp.where(anew, leader, survey.centre), None
    if objective.model.reweighted:
        copies = xp.broadcast_to(centre, (COMMON_BLOCK, objective.n))
        tally, _, weights = objective.with_errors(tally, copies, lambda errors: errors.weights)
        roots = finite_or(xp.sqrt(weights[0]), 0)
    scanner = Scanner(objective, centre, roots)

    def surveyed(given: Any) -> tuple[Tally, Survey]:
        tally, (change, linear, _, normal, serial) = structure_at(objective, given[0], centre, roots)
        partners = (change > PARTNERED) | (change.T > PARTNERED)
        rises = finite_or((centre * normal.lengths) ** 2 / diagonal(normal.inverse(box.scale > 0)), 0)
        strength = xp.where(partners & linear, rises, np.finfo(centre.dtype).max).min(-1).astype(centre.dtype)
        return tally, survey._replace(
            record=record,
            centre=centre,
            linear=linear,
            partners=partners,
            strength=strength,
            todo=~linear & (box.scale > 0),
            open=anew,
            slopeless=(normal.lengths == 0) & (box.scale > 0),
            unscanned=linear & False,
            unexplained=serial > PATTERN / objective.model.parts.squares.errors.size**0.5,
        )

    def begun(given: Any) -> tuple[Tally, Survey]:
        tally, survey = given
        axis = np.arange(objective.n) == xp.where(survey.todo, survey.strength, np.inf).argmin()
        tally, line = scanner.begin(tally, axis, len(survey.line.dips.score), u[0, -1])
        return tally, survey._replace(
            todo=survey.todo & ~axis,
            line=line,
            scanning=axis.any(),
            rugged=survey.rugged | (axis & (line.length > 0)),
            unscanned=survey.unscanned | (axis & line.thinned),
        )

    tally, survey = when(anew, surveyed, (tally, survey))
    tally, survey = when(~survey.scanning & survey.todo.any(), begun, (tally, survey))
    tally, line = when(
        survey.scanning & (survey.line.cursor < survey.line.length),
        lambda now: scanner.carry_on(*now),
        (tally, survey.line),
    )
    survey, ends = survey._replace(line=line), survey.scanning & (line.cursor >= line.length)
    nowhere = xp.broadcast_to(centre, (starts, objective.n))
    tally, points = when(ends, lambda now: _starts(scanner, now[0], survey, u), (tally, nowhere))
    return tally, survey._replace(scanning=survey.scanning & ~ends), points


def _starts(scanner: Scanner, tally: Tally, survey: Survey, u: Array) -> tuple[Tally, Array]:
    """At each dip, the best of the partners as they are and of a design over them."""
    objective = scanner.objective
    xp = scanner.objective.xp
    axis, dips = (survey.line.axis, survey.line.dips)
    shares, scores = (xp.concatenate([a, np.full(len(u) - len(a), np.inf, a.dtype)]) for a in dips)
    at_dip = (scores < np.inf)[:, None, None]
    component = ((survey.partners & axis).any(-1) | axis) & ~survey.linear
    drawn = design.place(objective.box, design.led_by(component, design.lattices(u, SCREENED)))
    # At the centre's own dip, the partners as they are would only lead back to it.
    as_they_are = (np.arange(SCREENED) == 0)[:, None] & ~scanner.at_centre(survey.line, shares)[:, None, None]
    kept = ~component | (at_dip & (axis | survey.rugged | as_they_are))
    points = xp.where(kept, scanner.points(axis, finite_or(shares, 0))[:, None], drawn)
    # Two that have no slope may have to move together, as a box's centre and width do to move one edge.
    together = (survey.slopeless & axis).any() & (survey.slopeless.sum() > 1)
    shifts = design.lattices(u, SCREENED)
    steps = (2 * shifts[..., : objective.n] - 1) * JIGGLE * 3 ** (2 * shifts[..., -1:] - 1)
    beside = objective.box.clip(scanner.centre + xp.where(survey.slopeless, steps * objective.box.scale, 0))
    points = xp.where(together & ~at_dip, beside, points)
    tally, (points, values) = projected(
        objective, tally, points.reshape(-1, objective.n), survey.linear, scanner.roots
    )
    points, values = winners(points, values, len(u))
    points = points[values.argsort(stable=True)]
    order, matters = _swap(objective, survey, u[0, : objective.n])
    swapped = objective.box.clip(xp.stack([points[0], scanner.centre])[:, order])
    return tally, put(points, slice(-2, None), xp.where(matters, swapped, points[-2:]))


def _swap(objective: Objective, survey: Survey, u: Array) -> tuple[Array, Array]:
    """The order of x in which the scanned component has changed places with a like one, chosen by `u`.

    Returns too whether that matters: if their ranges differ, or a constraint may tell them apart.
    """
    box, xp, index = objective.box, objective.xp, np.arange(objective.n)
    members = survey.partners | np.eye(objective.n, dtype=bool)
    shifts = (index - index[:, None]) % objective.n
    mine = (members & survey.line.axis).any(-1)
    theirs = members[(survey.line.axis.argmax() + index) % objective.n]  # for each shift of the index
    same_roles = ~(theirs & (survey.linear != survey.linear[shifts]))
    alike = ((theirs == mine[shifts]) & same_roles & ~(theirs & mine)).all(-1)
    shift = xp.where(alike, u, -1).argmax()
    order = xp.where(mine, index + shift, xp.where(theirs[shift], index - shift, index)) % objective.n
    unlike = ((box.lower != box.lower[order]) | (box.upper != box.upper[order])).any()
    return order, alike.any() & (unlike | objective.constrained)
