"""The one rule for stopping: a run ends when its certainty that nothing lower is left reaches `patience`.

After h fresh starts have hit the best minimum, an equally large basin has been missed with a chance of about
e⁻ʰ. Certainty is the sum of three shares: of the hits wanted, of the vain starts after which a search gives
up, and of the solver's own searches that found nothing lower. Each doubt raises the hits wanted.
"""

from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.problem.box import Box
from jaxfr._src.search.rounds import Search
from jaxfr._src.search.rules import rules_of

MOST_HITS = 48  # with which a basin a sixteenth the size of the best is still found, 19 times in 20
VAIN_STARTS = 256  # so is a basin that fills a hundredth of the box, with these
HIDDEN = 2  # doubts: for the basins that constraints cut out of others, or that a flat valley drains


class Standard(NamedTuple):
    """What a solver asks for."""

    hits: int  # if there is no doubt, and as many again for each,
    most_hits: int = MOST_HITS  # up to this
    vain_starts: float = VAIN_STARTS
    vain_in_corner: float = VAIN_STARTS


def certainty(
    objective: Objective, search: Search, standard: Standard, searches: Array | float = 0.0
) -> Array:
    xp, hits, corner = objective.xp, search.evidence.hits, in_corner(objective.box, search.minima.x[0])
    vain = xp.maximum(search.evidence.tries - hits, 0)
    wanted = standard.hits * (1 + doubts(objective, search)) + rules_of(objective).crowd(vain)
    wanted = xp.where(corner, MOST_HITS, xp.minimum(wanted, standard.most_hits))
    wanted = xp.maximum(wanted, len(search.job) // 2)  # the quickest of many lanes are no fair sample
    hits, vain, wanted = (count.astype(objective.dtype) for count in (hits, vain, wanted))
    given_up = xp.where(corner, vain / standard.vain_in_corner, vain / standard.vain_starts)
    return hits / wanted + given_up + searches


def doubts(objective: Objective, search: Search) -> Array:
    """One for each rival among the listed minima."""
    evidence, others = search.evidence, search.minima.value[1:]
    rivals = rules_of(objective).rivals(evidence, evidence.ties(others, 0.0), others - evidence.record)
    hidden = evidence.ties(search.valley, 0.0) | objective.constrained
    return rivals.sum(dtype=np.int32) + HIDDEN * hidden.astype(np.int32)


def in_corner(box: Box, x: Array) -> Array:
    """Whether bounds hold half of x or more. Descents pile up there from all over, lowest or not."""
    touching, free = box.touches(x).sum(), (box.scale > 0).sum()
    return (touching > 0) & (touching >= box.xp.minimum(free, box.xp.maximum((free + 1) // 2, 2)))
