"""Warm time and cost to reach the target, one problem at a time."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxfr
from experiments import peers, suites
from experiments.benchmarks.timing import timed
from experiments.report import geometric_mean, table

Row = dict[str, Any]


def _ours(task: suites.Task, key: int, seconds: float) -> tuple[bool, int]:
    return task.attempt(key)


def _theirs(peer: Any, scaled: peers.Scaled, task: suites.Task, key: int, seconds: float) -> tuple[bool, int]:
    meter = peers.Meter(scaled, task.target, task.cap, seconds)
    meter.run(peer, key)
    return meter.solved, meter.cost


def _runs(task: suites.Task, keys: int, limit: float) -> list[Row]:
    scaled = peers.Scaled(task.problem.fun, task.problem.lower, task.problem.upper)
    methods: dict[str, Callable[..., tuple[bool, int]]] = {"jaxfr": _ours}
    methods |= {name: functools.partial(_theirs, peer, scaled) for name, peer in peers.PEERS.items()}
    rows = []
    for name, method in methods.items():
        first = timed(method, task._replace(cap=700), keys, np.inf)[1]  # a short run, to compile
        for key in range(keys):
            (solved, cost), seconds = timed(method, task, key, limit)
            row = {"suite": task.suite, "problem": task.problem.name, "solver": name, "first_call": first}
            rows.append(
                row | {"solved": bool(solved and seconds <= limit), "cost_to_solve": cost, "seconds": seconds}
            )
    return rows


def _typical_seconds(rows: list[Row], **which: str) -> float:
    """The median, in which a failure counts as for ever."""
    mine = [row for row in rows if which.items() <= row.items()]
    return float(np.median([row["seconds"] if row["solved"] else np.inf for row in mine]))


def measure(nist: Path | None, keys: int, limit: float, out: Path) -> str:
    rows = []
    for task in suites.tasks(["nist", "rotated", "rugged"], nist):
        rows += _runs(task, keys, limit)
        (out / "benchmark-hard.json").write_text(json.dumps(rows))
        print(task.problem.name, flush=True)
    return report(rows, out)


def report(rows: list[Row], out: Path) -> str:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for ax, against in zip(figure.subplots(1, 2), ("cost_to_solve", "seconds"), strict=True):
        jaxfr.plot.share_solved(rows, against=against, ax=ax)
    figure.savefig(out / "share-solved.png", dpi=110)

    def distinct(column: str) -> list[str]:
        return list(dict.fromkeys(row[column] for row in rows))

    def solved(solver: str, suite: str) -> str:
        mine = [row["solved"] for row in rows if (row["solver"], row["suite"]) == (solver, suite)]
        return f"{sum(mine)}/{len(mine)}"

    def first_call(solver: str) -> float:
        return float(np.median([row["first_call"] for row in rows if row["solver"] == solver]))

    shares = [
        [name, *(solved(name, suite) for suite in distinct("suite")), first_call(name)]
        for name in distinct("solver")
    ]
    races = []
    for problem in distinct("problem"):
        times = {name: _typical_seconds(rows, problem=problem, solver=name) for name in distinct("solver")}
        ours, rival = times.pop("jaxfr"), min(peers.PEERS, key=times.__getitem__)
        ratio = times[rival] / ours if np.isfinite([ours, times[rival]]).all() else np.nan
        races.append(
            [problem, 1e3 * ours, rival if np.isfinite(times[rival]) else "none", 1e3 * times[rival], ratio]
        )
    ratios = [race[-1] for race in races if np.isfinite(race[-1])]
    return "\n".join(
        [
            table(["Runs solved", *distinct("suite"), "First call, s"], shares),
            table(["Problem", "jaxfr, ms", "Fastest peer", "Peer, ms", "Ratio"], races),
            f"Geometric mean over the {len(ratios)} that both solve: {geometric_mean(ratios):.1f}.\n",
        ]
    )
