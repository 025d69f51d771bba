"""The time and cost to reach the target, one problem at a time."""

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

HOST, XLA = "jaxfr", "jaxfr, xla"
Row = dict[str, Any]
Method = Callable[[suites.Task, int], tuple[bool, int]]  # whether a key's run solves, and its cost


def _theirs(peer: Any, scaled: peers.Scaled, task: suites.Task, key: int) -> tuple[bool, int]:
    meter = peers.Meter(scaled, task.target, task.cap)
    meter.run(peer, key)
    return meter.solved, meter.cost


def _runs(task: suites.Task, name: str, method: Method, keys: int) -> list[Row]:
    """Each run gets the whole cost cap. One that solves, but may have compiled, is made again to time it.

    Every method compiles in its first run.
    """
    row: Row = {"suite": task.suite, "problem": task.problem.name, "solver": name}
    rows = []
    for key in range(keys):
        (solved, cost), seconds = timed(method, task, key)
        row.setdefault("first_answer", seconds if solved else np.inf)
        if solved and key == 0:
            seconds = timed(method, task, key)[1]
        rows.append(row | {"solved": bool(solved), "cost_to_solve": cost, "seconds": seconds})
    return rows


def _methods(task: suites.Task) -> dict[str, Method]:
    scaled = peers.Scaled(task.problem.fun, task.problem.lower, task.problem.upper)
    theirs = {name: functools.partial(_theirs, peer, scaled) for name, peer in peers.PEERS.items()}
    return {HOST: functools.partial(suites.Task.attempt, engine="auto"), XLA: suites.Task.attempt, **theirs}


def _typical_seconds(rows: list[Row], **which: str) -> float:
    """The median, in which a failure counts as for ever."""
    mine = [row for row in rows if which.items() <= row.items()]
    return float(np.median([row["seconds"] if row["solved"] else np.inf for row in mine]))


def measure(names: list[str], nist: Path | None, keys: int, every: int, out: Path) -> str:
    rows = []
    for task in list(suites.tasks(names, nist))[::every]:
        for name, method in _methods(task).items():
            rows += _runs(task, name, method, keys)
        (out / "benchmark-hard.json").write_text(json.dumps(rows))
        print(task.problem.name, flush=True)
    return report(rows, out)


def report(rows: list[Row], out: Path) -> str:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for ax, against in zip(figure.subplots(1, 2), ("cost_to_solve", "seconds"), strict=True):
        jaxfr.plot.share_solved(rows, against=against, ax=ax)
    ax.legend().remove()  # the first panel's serves both
    figure.savefig(out / "share-solved.png", dpi=110)

    def distinct(column: str) -> list[str]:
        return list(dict.fromkeys(row[column] for row in rows))

    def solved(solver: str, suite: str) -> str:
        mine = [row["solved"] for row in rows if (row["solver"], row["suite"]) == (solver, suite)]
        return f"{sum(mine)}/{len(mine)}"

    shares = [[name, *(solved(name, suite) for suite in distinct("suite"))] for name in distinct("solver")]
    races = []
    for problem in distinct("problem"):
        times = {name: _typical_seconds(rows, problem=problem, solver=name) for name in distinct("solver")}
        firsts = {row["solver"]: row["first_answer"] for row in rows if row["problem"] == problem}
        rival, first = min(peers.PEERS, key=times.__getitem__), min(firsts[peer] for peer in peers.PEERS)
        warm = [1e3 * times[name] for name in (HOST, XLA, rival)]
        races.append([problem, firsts[HOST], first, *warm, rival if np.isfinite(times[rival]) else "none"])
    both = [race for race in races if np.isfinite(race[3:6]).all()]
    host, xla = (geometric_mean(race[5] / race[column] for race in both) for column in (3, 4))
    header = [
        "Problem",
        "First answer, s",
        "Any peer's, s",
        "Warm, ms",
        "With xla, ms",
        "Peer, ms",
        "Fastest peer",
    ]
    return "\n".join(
        [
            table(["Runs solved", *distinct("suite")], shares),
            table(header, races),
            f"Speed over the peer's, on the {len(both)} all solve: {host:.1f}, and with xla {xla:.1f}.\n",
        ]
    )
