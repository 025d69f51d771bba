"""jaxfr beside its peers, on whichever device JAX finds: python -m experiments.benchmark.

Run it on a quiet machine. It takes about an hour; --only picks parts.
"""

import argparse
import importlib
from pathlib import Path

import jax

from experiments.report import OUT, into_manual, publish

# Each part's module, which is imported only if it runs, and the function that returns its tables.
PARTS = {
    "curves": lambda options: _part("curve_fits").measure(options.nist),
    "scans": lambda options: _part("hard_fits").measure(),
    "fits": lambda options: _part("many_fits").measure(),
    "voxels": lambda options: _part("voxels").measure(),
    "gpu": lambda options: _part("gpu").measure(),
    "errors": lambda options: _part("error_bars").measure(),
    "budgets": lambda options: _part("budgets").measure_budgets(BUDGET_KEYS),
    "noise": lambda options: _part("budgets").measure_noise(),
    "constrained": lambda options: _part("constrained").measure(),
    "map": lambda options: _part("mapping").measure(),
    "overheads": lambda options: _part("overheads").measure(),
    "resources": lambda options: _part("resources").measure(),
    "hard": lambda o: _part("hard_problems").measure(o.suites, o.nist, o.keys, o.every, o.out),
}
BUDGET_KEYS = 5


def _part(name):
    return importlib.import_module(f"experiments.benchmarks.{name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=[p for p in PARTS if p != "gpu"])
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--suites", nargs="+", default=["nist", "rotated", "rugged"], help="of hard problems")
    parser.add_argument("--keys", type=int, default=3, help="runs for each hard problem")
    parser.add_argument("--every", type=int, default=1, help="take one hard problem in this many")
    parser.add_argument("--out", type=Path, default=OUT)
    parser.add_argument("--write", action="store_true", help="put the tables into the manual")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        publish(options.out / f"benchmark-{name}.md", text := PARTS[name](options))
        if options.write:
            into_manual(name, text)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
