"""How much evidence the search of a fit has that nothing lower is left. It ends at `patience`."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.engine.arrays import Array
from jaxfr._src.engine.objective import Objective
from jaxfr._src.problem.feasibility import feasible_only
from jaxfr._src.scan.survey import Survey
from jaxfr._src.search.evidence import HITS_PER_COPY, in_corner
from jaxfr._src.search.rounds import FRESH, Search
from jaxfr._src.search.screen import PROJECTED_UP_TO

FEWEST_HITS, HITS_PER = 5, 8  # with no scan, n² / HITS_PER fresh starts must agree, and at least so many
SUPPORTING_HITS = 3  # a scan changes one component at a time, so fresh starts must agree with it too,
TRIES, TRIES_UNSCREENED = 32, 8  # or so many must find nothing lower
TRIES_IN_VAIN = 256  # if none has found a finite and feasible point
# This many times as many if the errors show a pattern, as when two coordinates of a component must be found
# at once; or on a bound, where two components with unlike ranges may be in each other's places.
WARY = 3
CLOSE = 0.01  # of the record: a descent that has come this near will most likely be a hit


class Case(NamedTuple):
    """The case for the best minimum of a search."""

    objective: Objective
    search: Search
    survey: Survey

    def weight(self) -> Array:
        """Either fresh starts agree and leave no doubt, or they support passes of vain scans."""
        xp = self.objective.xp
        by_scans = xp.where(self.can_fall, self.survey.passes.astype(self.objective.dtype), np.inf)
        return xp.maximum(xp.where(self.in_doubt, 0, self._agreement(0)), xp.minimum(by_scans, self.support))

    @property
    def all_but_made(self) -> Array:
        """Whether the descents that are about to end will be enough."""
        lanes, record = self.search.lanes, self.search.evidence.record
        coming = (
            ~lanes.done
            & (self.search.job == FRESH)
            & (lanes.value < (1 + CLOSE) * record)
            & (record < np.inf)
        )
        return ~self.in_doubt & (self._agreement(coming.sum(dtype=np.int32)) >= 1)

    @property
    def support(self) -> Array:
        xp, evidence, dtype = self.objective.xp, self.search.evidence, self.objective.dtype
        tries = TRIES if self.objective.n <= PROJECTED_UP_TO else TRIES_UNSCREENED
        by_tries = evidence.tries / xp.where(feasible_only(evidence.record) < np.inf, tries, TRIES_IN_VAIN)
        support = xp.maximum(evidence.weight(SUPPORTING_HITS), by_tries.astype(dtype))
        return xp.where(self._on_a_bound | self.survey.unexplained, support / WARY, support)

    @property
    def in_doubt(self) -> Array:
        """The best of a crowd may be a wide decoy, descents pile up in corners and at the ends of flat
        valleys, and constraints cut small basins out of large ones."""
        evidence, x = self.search.evidence, self.search.minima.x[0]
        piled = evidence.ties(self.search.valley, 0.0) | in_corner(self.objective.box, x)
        return evidence.rivalled | piled | self.objective.constrained

    @property
    def can_fall(self) -> Array:
        """Whether there is a fit to scan, and it is not exact."""
        evidence = self.search.evidence
        return (evidence.record > evidence.zero) & (feasible_only(evidence.record) < np.inf)

    @property
    def _on_a_bound(self) -> Array:
        return self.objective.box.touches(self.search.minima.x[0]).any() & (
            self.search.evidence.record < np.inf
        )

    def _agreement(self, more_hits: Array) -> Array:
        evidence, lanes = self.search.evidence, len(self.search.job)
        least = self.objective.xp.maximum(HITS_PER_COPY * (evidence.copies - 1), lanes // 2)
        wanted = max(self.objective.n**2 // HITS_PER, FEWEST_HITS)
        return evidence._replace(hits=evidence.hits + more_hits).weight(wanted, least)
