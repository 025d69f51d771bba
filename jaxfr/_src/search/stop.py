"""The one rule for stopping: a run ends when its certainty that nothing lower is left reaches `patience`.

After h fresh starts have hit the best minimum, an equally large basin has been missed with a chance of about
e⁻ʰ. Certainty is the sum of three shares: of the hits wanted, of the vain starts after which a search gives
up, and of the solver's own searches that found nothing lower. Each doubt raises the hits wanted.
"""

from typing import NamedTuple

import numpy as np

from jaxfr._src.engine.objective import Objective
from jaxfr._src.portable.arrays import Array
from jaxfr._src.problem.box import Box
from jaxfr._src.search.rounds import Search

MOST_HITS = 48  # with which a basin a sixteenth the size of the best is still found, 19 times in 20
VAIN_STARTS = 256  # so is a basin that fills a hundredth of the box, with these
CROWD = 4  # times as far above the best as the next minimum is: up to here, others make a crowd with that
HIDDEN = 2  # doubts: for the basins that constraints cut out of others, or that a flat valley drains


class Standard(NamedTuple):
    """What a solver asks for."""

    hits: int  # if there is no doubt, and as many again for each,
    most_hits: int = MOST_HITS  # up to this
    vain_starts: float = VAIN_STARTS


def certainty(
    objective: Objective, search: Search, standard: Standard, searches: Array | float = 0.0
) -> Array:
    xp, evidence = objective.xp, search.evidence
    wanted = xp.minimum(standard.hits * (1 + doubts(objective, search)), standard.most_hits)
    wanted = xp.maximum(wanted, len(search.job) // 2)  # the quickest of many lanes are no fair sample
    wanted = xp.where(in_corner(objective.box, search.minima.x[0]), xp.maximum(wanted, MOST_HITS), wanted)
    hits, tries, wanted = (count.astype(objective.dtype) for count in (evidence.hits, evidence.tries, wanted))
    return hits / wanted + tries / standard.vain_starts + searches


def doubts(objective: Objective, search: Search) -> Array:
    """One for each rival, since the best of a crowd may be a wide decoy. None depends on the zero of fun."""
    xp, evidence, others = objective.xp, search.evidence, search.minima.value[1:]
    equal, gaps = evidence.ties(others, 0.0), others - evidence.record
    if objective.model.parts.squares is None:
        # Equal minima hint at more. So do those that stand as close together as to the best, unlike a shelf.
        nearest = xp.append(xp.where(equal, np.inf, gaps), gaps.dtype.type(np.inf)).min()
        near = ~equal & (gaps < CROWD * nearest)
        rivals = equal | (near & (near.sum() > 1))
    else:
        # A sum of squares has a true zero, so a fit twice as bad is no rival. An equal one is the same curve
        # with its parts swapped; unless both are exact, as the roots of a system are.
        rivals = xp.where(equal, evidence.is_exact, gaps < evidence.record)
    hidden = evidence.ties(search.valley, 0.0) | objective.constrained
    return rivals.sum(dtype=np.int32) + HIDDEN * hidden.astype(np.int32)


def in_corner(box: Box, x: Array) -> Array:
    """Whether bounds hold half of x or more. Descents pile up there from all over, lowest or not."""
    touching, free = box.touches(x).sum(), (box.scale > 0).sum()
    return (touching > 0) & (touching >= box.xp.minimum(free, box.xp.maximum((free + 1) // 2, 2)))
