"""How much evidence a run has that nothing lower is left. It ends when this reaches `patience`."""

from jaxfr._src.descent.choice import SMALL
from jaxfr._src.engine.arrays import Array
from jaxfr._src.engine.objective import Objective
from jaxfr._src.memetic.heredity import Heredity
from jaxfr._src.search.evidence import HITS_PER_COPY
from jaxfr._src.search.rounds import Search

# More coordinates hide more basins, so n² / HITS_PER fresh starts must hit the best, within these limits.
FEWEST_HITS, MOST_HITS, HITS_PER = 6, 48, 8
WARY_HITS = 16  # the fewest where there is reason to doubt: eight lose a fast sine to its wide decoy
HITS_LARGE = 16  # at large n, fresh starts cannot hope to hit a small basin, and more would not help
# Or this many stalled populations must agree with it. At small n, two can fall for the same decoy.
AGREEING_SMALL, AGREEING_LARGE = 3, 2
DISSENTING = 12  # or this many must find nothing lower


def weight(objective: Objective, search: Search, heredity: Heredity) -> Array:
    xp, evidence, n = objective.xp, search.evidence, objective.n
    hits, agreeing = min(max(n**2 // HITS_PER, FEWEST_HITS), MOST_HITS), AGREEING_SMALL
    if n > SMALL:
        hits, agreeing = HITS_LARGE, AGREEING_LARGE
    # The best of a crowd may be a wide decoy, descents pile up where a flat valley meets a bound, and
    # constraints cut small basins out of large ones. Each asks for twice the hits, and one more a miss.
    doubt = evidence.rivalled | evidence.ties(search.valley, 0.0) | objective.constrained
    misses = xp.maximum(evidence.tries - evidence.hits, 0)
    wary = xp.minimum(max(WARY_HITS, 2 * hits) + misses, MOST_HITS)
    least = xp.where(doubt, wary, 0)
    least = xp.maximum(least, HITS_PER_COPY * (evidence.copies - 1))
    least = xp.maximum(least, len(search.job) // 2)  # the quickest of many lanes are no fair sample
    populations = heredity.agreeing * (DISSENTING // agreeing) + heredity.dissenting
    return evidence.weight(hits, least) + populations.astype(objective.dtype) / DISSENTING
