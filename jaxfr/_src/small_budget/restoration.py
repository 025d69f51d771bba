"""COBYQA's best points tend to break an active constraint by a hair. One more call can mend such a point."""

import numpy as np

from jaxfr._src.arrays.portable import Array, norm

HAIR = 1e-3  # of each range: a point that is further outside is left to COBYQA
CONVERGING = 0.5  # a correction must be shorter than this share of the last move, so a chain of them ends
OVERSHOOT = 0.5  # of its violation: how far inside an inequality it aims, since the slopes are rough
RESOLVED = np.finfo(float).eps ** 0.75  # a shorter distance gives a slope of rounding errors


def restored(steps: Array, values: Array, limits: Array, room: Array) -> Array | None:
    """The last step, moved on to the limits that its constraint `values` break; None if those are far.

    It is a Newton step, with the slopes that best fit the nearest calls.
    """
    here, (lower, upper) = steps[-1], limits
    moves, changes = steps[:-1] - here, values[:-1] - values[-1]
    lengths = np.where((norm(moves) > RESOLVED) & np.isfinite(changes).all(1), norm(moves), np.inf)
    near = lengths.argsort(stable=True)[: min(2 * len(here), np.isfinite(lengths).sum())]
    if not len(near):
        return None
    slopes = np.linalg.lstsq(moves[near] / lengths[near, None], changes[near] / lengths[near, None])[0].T
    gaps = np.clip(values[-1], lower, upper) - values[-1]
    aims = gaps + np.clip(OVERSHOOT * gaps, (lower - upper) / 2, (upper - lower) / 2)

    # The limits that are all but met must stay so.
    slopes = slopes * ((room[0] < here) & (here < room[1]))
    sizes = np.where(norm(slopes) > 0, norm(slopes), np.inf)
    slack = np.minimum(values[-1] - lower, upper - values[-1]) / sizes
    held = slack <= (abs(aims) / sizes).max()
    correction = np.linalg.lstsq(slopes[held] / sizes[held, None], aims[held] / sizes[held])[0]
    is_short = norm(correction) < min(HAIR, CONVERGING * norm(moves[-1]))
    step = np.clip(here + correction, *room)
    return step if is_short and not (steps == step).all(1).any() else None
