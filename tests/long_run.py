"""A run for other processes to interrupt: python -m tests.long_run CHECKPOINT."""

import sys

import jax
import numpy as np

import jaxfr
from jaxfr._src.run import checkpoint
from tests.helpers import ripples


def solve(**options):
    options = {
        "solver": jaxfr.Memetic(patience=np.inf),
        "max_evals": 20_000,
        "args": (np.ones(3),),
        **options,
    }
    return jaxfr.minimize(options.pop("fun", ripples), np.full(3, -4.0), options.pop("upper", 4), **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    checkpoint.SAVE_SECONDS, checkpoint.SAVING_SHARE = 0, np.inf  # so that a kill often lands in a save
    solve(checkpoint=sys.argv[1], callback=lambda result: print(int(result.nit), flush=True))
