"""Multipliers for each box, from a small linear programme. They only guide, so errors here are harmless."""

import numpy as np

PIVOTS = 2  # for each coordinate: the dual simplex method seldom takes more, and may stop at any time
SLACK = 1e-9  # of a row's length: a smaller breach, or pivot, is taken for zero


def solve(
    cost: np.ndarray, rows: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minimise cost·u subject to rows·u ≤ limits and |u| ≤ 1, for each index of the first axis.

    Returns u, the rows' multipliers, and whether there is no such u. Then the multipliers show why.
    """
    (count, m, n), every = rows.shape, np.arange(len(rows))
    lengths = np.abs(rows).sum(2) + np.finfo(float).tiny
    walls = np.broadcast_to(np.concatenate([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
    rows = np.concatenate([rows / lengths[:, :, None], walls], 1)
    limits = np.concatenate([limits / lengths, np.ones((count, 2 * n))], 1)

    u = np.where(cost > 0, -1.0, 1.0)  # the best corner, which n walls hold
    basis, duals = m + np.arange(n) + n * (cost > 0), np.abs(cost)
    inverse = u[:, :, None] * np.eye(n)  # of the matrix of the rows in the basis
    multipliers, infeasible, live = np.zeros_like(limits), np.zeros(count, bool), every
    for _ in range(PIVOTS * n + 1):
        breach = (rows[live] @ u[live, :, None])[:, :, 0] - limits[live]
        entering, worst = breach.argmax(1), breach.max(1)
        live, entering, worst = (a[worst > SLACK] for a in (live, entering, worst))
        if not len(live):
            break
        shares = (rows[live, entering][:, None] @ inverse[live])[:, 0]  # the new row, in terms of the basis
        ratios = np.where(shares > SLACK, duals[live] / shares, np.inf)
        stuck = ~(ratios.min(1) < np.inf)
        infeasible[live[stuck]] = True
        duals[live[stuck]], multipliers[live[stuck], entering[stuck]] = -shares[stuck], 1.0
        live, entering, worst, shares, ratios = (a[~stuck] for a in (live, entering, worst, shares, ratios))

        leaving, step, each = ratios.argmin(1), ratios.min(1), np.arange(len(live))
        column = inverse[live, :, leaving] / shares[each, leaving, None]
        u[live] -= worst[:, None] * column
        inverse[live] -= column[:, :, None] * shares[:, None]
        duals[live] -= step[:, None] * shares
        inverse[live, :, leaving], duals[live, leaving], basis[live, leaving] = column, step, entering
    multipliers[every[:, None], basis] += np.maximum(duals, 0.0)
    return (
        np.clip(np.nan_to_num(u), -1, 1),
        np.nan_to_num(multipliers[:, :m] / lengths, posinf=0.0),
        infeasible,
    )
