"""jaxfr beside its peers, on whichever device JAX finds: python -m experiments.benchmark.

Run it on a quiet machine. It takes about 90 minutes; --only picks parts.
"""

import argparse
from pathlib import Path

import jax

from experiments.benchmarks import (
    constrained,
    curve_fits,
    error_bars,
    hard_fits,
    hard_problems,
    many_fits,
    mapping,
    overheads,
    resources,
)
from experiments.report import OUT, machine, publish


def main() -> None:
    parts = {
        "fits": many_fits.measure,
        "curves": lambda: curve_fits.measure(options.nist),
        "scans": hard_fits.measure,
        "errors": error_bars.measure,
        "constrained": constrained.measure,
        "map": mapping.measure,
        "overheads": overheads.measure,
        "resources": resources.measure,
        "hard": lambda: hard_problems.measure(
            options.suites, options.nist, options.keys, options.every, options.out
        ),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--suites", nargs="+", default=["nist", "rotated", "rugged"], help="of hard problems")
    parser.add_argument("--keys", type=int, default=3, help="runs for each hard problem")
    parser.add_argument("--every", type=int, default=1, help="take one hard problem in this many")
    parser.add_argument("--out", type=Path, default=OUT)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print(machine())
    for name in options.only:
        publish(options.out / f"benchmark-{name}.md", parts[name]())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
