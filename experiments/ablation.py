"""What each move of the default solver earns: python -m experiments.ablation [--nist FOLDER]."""

import argparse
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from experiments import suites
from experiments.hard_fits import KINDS
from experiments.report import OUT, geometric_mean, into_manual, publish, table
from jaxfr._src.memetic.moves import MOVES
from jaxfr._src.memetic.probes import PROBES
from jaxfr._src.settings import traced

SUITES = ["nist", "rotated", "shifted", "rugged", "blocks", "bbob"]
FIT_CAP = 50_000  # evaluations
PARTS = (*(move.__name__ for move in MOVES), *PROBES)


@dataclasses.dataclass(frozen=True)
class Without(jaxfr.Memetic):
    """The index is traced, so that all the variants share one compilation."""

    part: float = traced(-1.0)

    def _allowed(self, objective: jaxfr.Objective) -> jax.Array:
        return jnp.arange(len(PARTS)) != self.part


@dataclasses.dataclass(frozen=True)
class Unscanned(jaxfr.Memetic):
    """It breeds on a fit, as on any other function."""

    def suited_to(self, objective: jaxfr.Objective) -> jaxfr.Solver:
        return self


def scans(keys: int) -> str:
    """What the scans earn on the hard fits, against breeding and against fresh starts alone."""
    solvers = {"nothing": jaxfr.Memetic(), "scans, but breeding": Unscanned(), "either": jaxfr.Multistart()}
    fits = {name: [kind(np.random.default_rng(key)) for key in range(keys)] for name, kind in KINDS.items()}

    def cell(solver: jaxfr.Solver, draws: list) -> str:
        options = {"solver": solver, "max_evals": FIT_CAP}
        found = [
            jaxfr.least_squares(f.residual, f.lower, f.upper, key=k, **options) for k, f in enumerate(draws)
        ]
        solved = sum(bool(result.fun <= fit.target) for result, fit in zip(found, draws, strict=True))
        return f"{solved}/{keys}, {geometric_mean(int(r.nfev + 2 * r.njev) for r in found):,.0f}"

    rows = [[name, *(cell(solver, draws) for draws in fits.values())] for name, solver in solvers.items()]
    return table(["Without", *fits], rows)


def cost_to_solve(task: suites.Task, solver: jaxfr.Solver, key: int) -> float:
    """inf for a run that fails."""
    solved, cost = task.attempt(key, solver)
    return cost if solved else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--suites", nargs="+", default=SUITES)
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--problems", nargs="+", help="only those whose names hold one of these words")
    parser.add_argument("--out", type=Path, default=OUT / "ablation.md")
    parser.add_argument("--write", action="store_true", help="put the tables into the manual")
    options = parser.parse_args()
    variants = {"nothing": Without()} | {name: Without(part=float(i)) for i, name in enumerate(PARTS) if i}
    runs: dict[str, dict[str, list[tuple[float, int]]]] = {name: {} for name in variants}
    for task in suites.tasks(options.suites, options.nist):
        if options.problems and not any(word in task.problem.name for word in options.problems):
            continue
        costs = {}
        for name, solver in variants.items():
            costs[name] = [cost_to_solve(task, solver, key) for key in range(options.keys)]
            if not np.isfinite(costs["nothing"]).any():
                break  # a problem that is out of reach shows nothing
            runs[name].setdefault(task.suite, []).extend((cost, task.cap) for cost in costs[name])
        print(task.problem.name, {name: float(np.median(found)) for name, found in costs.items()}, flush=True)

    def cell(mine: list[tuple[float, int]], whole: list[tuple[float, int]]) -> str:
        ratio = geometric_mean(map(min, mine)) / geometric_mean(map(min, whole))
        return f"{sum(np.isfinite(cost) for cost, _ in mine)}/{len(mine)}, ×{ratio:.2f}"

    whole = runs["nothing"]
    rows = [[name, *(cell(found[suite], whole[suite]) for suite in whole)] for name, found in runs.items()]
    publish(options.out, text := table(["Without", *whole], rows) + "\n" + scans(options.keys))
    if options.write:
        into_manual("ablation", text)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
