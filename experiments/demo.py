"""Fit a hundred thousand decays with no guess, with error bars: python -m experiments.demo."""

import time

import jax.numpy as jnp
import numpy as np

import jaxfr

COUNT = 100_000
TIMES = np.linspace(0, 4, 32)


def decay(t, height, rate, floor):
    return floor + height * jnp.exp(-rate * t)


def rate_of(curve):
    fit = jaxfr.curve_fit(decay, TIMES, curve, [0, 0, -1], [20, 10, 1], solver=jaxfr.Multistart())
    return fit.x[1], fit.stderr[1]


if __name__ == "__main__":
    random = np.random.default_rng(0)
    true = random.uniform(0.5, 3, COUNT)
    curves, began = random.normal(5 * np.exp(-true[:, None] * TIMES), 0.1), time.perf_counter()
    rates, errors = jaxfr.map(rate_of, curves)
    print(f"{COUNT:,} fits took {time.perf_counter() - began:.1f} s, with compiling.")
    print(f"The true rate is within one error bar in {np.mean(abs(rates - true) < errors):.1%} of them.")
