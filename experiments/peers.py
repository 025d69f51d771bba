"""The other optimisers, each restarted until it reaches the target or runs out of cost.

All get the same jitted objective, scaled to the unit cube, and exact gradients if they can use them.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES, DifferentialEvolution
from scipy import optimize

HUGE = 1e100  # stands in for a value that is not finite
SIDE = 10.0  # L-BFGS-B's first step has length 1, so it gets a cube that it does not cross at once


class Scaled:
    """fun(x, *args) on the unit cube, compiled in each form that a peer needs."""

    def __init__(self, fun: Callable[..., Any], lower: np.ndarray, upper: np.ndarray) -> None:
        def scaled(u: jax.Array, *args: Any) -> jax.Array:
            value = fun(lower + jnp.clip(u, 0, 1) * (upper - lower), *args)
            return jnp.where(jnp.isfinite(value), value, HUGE)

        def smooth(u: jax.Array, *args: Any) -> jax.Array:
            return fun(lower + u * (upper - lower), *args)

        def packed(u: jax.Array, *args: Any) -> jax.Array:
            """One array, because each transfer from JAX costs more than a cheap objective."""
            value, grad = jax.value_and_grad(smooth)(u, *args)
            both = jnp.nan_to_num(jnp.append(value, grad), posinf=HUGE, neginf=-HUGE)
            return both.at[0].set(jnp.where(jnp.isfinite(value), value, HUGE))

        self.n = len(lower)
        self.value, self.packed = jax.jit(scaled), jax.jit(packed)
        self.values = jax.jit(lambda us, *args: jax.vmap(lambda u: scaled(u, *args))(us))
        self.cma_rounds = jax.jit(functools.partial(_evosax_cma_rounds, self))


class _Over(Exception):
    pass


class Meter:
    """One run: counts cost as values + 2 × gradients, and ends the run from inside the objective."""

    def __init__(self, scaled: Scaled, target: float, cap: float) -> None:
        self.scaled, self.target, self.cap = scaled, target, cap
        self.cost, self.solved = 0, False
        self.record = np.inf  # the lowest polished value, which multistart keeps between its starts

    def charge(self, cost: int, best: float) -> None:
        self.cost += cost
        self.solved = bool(best <= self.target and self.cost <= self.cap)
        if self.solved or self.cost > self.cap:
            raise _Over

    def value(self, u: np.ndarray) -> float:
        value = float(np.asarray(self.scaled.value(u)))
        self.charge(1, value)
        return value

    def values(self, us: Any) -> np.ndarray:
        values = np.asarray(self.scaled.values(np.asarray(us)))
        self.charge(len(values), values.min())
        return values

    def value_and_grad(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(self.scaled.packed(u))
        self.charge(3, both[0])
        return both[0], both[1:]

    def run(self, peer: Callable[..., None], seed: int) -> None:
        random = np.random.default_rng(seed)
        with contextlib.suppress(_Over), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for restart in range(10**9):
                peer(self, random, restart)


def _descend(meter: Meter, u: np.ndarray, tight: bool) -> Any:
    def stretched(v: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = meter.value_and_grad(v / SIDE)
        return value, grad / SIDE

    options = {"ftol": 1e-15, "gtol": 0, "maxcor": 20} if tight else {}
    found = optimize.minimize(stretched, SIDE * u, jac=True, bounds=optimize.Bounds(0, SIDE), options=options)
    return optimize.OptimizeResult(found, x=found.x / SIDE)


def multistart(meter: Meter, random: np.random.Generator, restart: int) -> None:
    """Each start gets SciPy's tolerances, and one that sets a record is taken on to full precision."""
    found = _descend(meter, random.random(meter.scaled.n), tight=False)
    if found.fun < meter.record:
        meter.record = _descend(meter, found.x, tight=True).fun


def dual_annealing(meter: Meter, random: np.random.Generator, restart: int) -> None:
    def local(fun: Any, x0: np.ndarray, **_: Any) -> Any:
        return _descend(meter, x0, tight=restart % 2 == 1)

    cube = [(0, 1)] * meter.scaled.n
    _descend(
        meter,
        optimize.dual_annealing(meter.value, cube, rng=random, minimizer_kwargs={"method": local}).x,
        True,
    )


def differential_evolution(meter: Meter, random: np.random.Generator, restart: int) -> None:
    cube, options = [(0, 1)] * meter.scaled.n, {"vectorized": True, "updating": "deferred", "polish": False}
    popsize = min(15, max(2, 300 // meter.scaled.n))
    found = optimize.differential_evolution(
        lambda us: meter.values(us.T), cube, rng=random, popsize=popsize, **options
    )
    _descend(meter, found.x, tight=True)


def ipop_cma(meter: Meter, random: np.random.Generator, restart: int) -> None:
    n = meter.scaled.n
    options = {
        "bounds": [0, 1],
        "verbose": -9,
        "seed": int(random.integers(1, 2**31)),
        "tolfun": 0,
        "tolfunhist": 0,
    }
    options |= {"popsize": (4 + int(3 * np.log(n))) * 2**restart, "tolfunrel": 1e-12}
    strategy = cma.CMAEvolutionStrategy(random.random(n), 0.25, options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, meter.values(points).tolist())


CMA_POPULATION, CMA_ROUNDS = 32, 10


@functools.cache
def _evosax_cma(n: int) -> Any:
    strategy = CMA_ES(population_size=CMA_POPULATION, solution=jnp.zeros(n))
    return strategy, strategy.default_params.replace(std_init=0.25)


def _evosax_cma_rounds(scaled: Scaled, state: Any, seed: Any, *args: Any) -> Any:
    strategy, params = _evosax_cma(scaled.n)

    def generation(state: Any, key: jax.Array) -> Any:
        points, state = strategy.ask(key, state, params)
        values = scaled.values(points, *args)
        outside = jnp.sum(jnp.square(points - jnp.clip(points, 0, 1)), axis=1)  # evosax has no bounds
        spread = jnp.median(values) - values.min()
        return strategy.tell(key, points, values + 100 * spread * outside, state, params)[0], values.min()

    return jax.lax.scan(generation, state, jax.random.split(jax.random.key(seed), CMA_ROUNDS))


def evosax_cma(meter: Meter, random: np.random.Generator, restart: int) -> None:
    strategy, params = _evosax_cma(meter.scaled.n)
    state, record, idle = strategy.init(jax.random.key(0), random.random(meter.scaled.n), params), np.inf, 0
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    while idle < 5 + meter.scaled.n // 5:
        state, bests = meter.scaled.cma_rounds(state, random.integers(2**31))
        bests = np.asarray(bests)
        for best in bests:
            meter.charge(CMA_POPULATION, best)
        idle, record = (
            (0 if bests.min() < record - 1e-10 * abs(bests.min()) else idle + 1),
            min(record, bests.min()),
        )


def evosax_de(scaled: Scaled, population: int, generations: int, seed: Any, *args: Any) -> jax.Array:
    """The best value of one whole run, which can be vmapped."""
    strategy = DifferentialEvolution(population_size=population, solution=jnp.zeros(scaled.n))
    params = strategy.default_params.replace(elitism=False, differential_weight=0.6)
    keys = jax.random.split(jax.random.key(seed), generations)
    points = jax.random.uniform(keys[0], (population, scaled.n))
    state = strategy.init(keys[0], points, scaled.values(points, *args), params)

    def generation(state: Any, key: jax.Array) -> Any:
        points, state = strategy.ask(key, state, params)
        points = 1 - jnp.abs(1 - points % 2)  # mirrored into the cube
        return strategy.tell(key, points, scaled.values(points, *args), state, params)[0], None

    return jax.lax.scan(generation, state, keys[1:])[0].fitness.min()


PEERS = {
    "multistart L-BFGS-B": multistart,
    "dual annealing": dual_annealing,
    "SciPy DE": differential_evolution,
    "pycma IPOP": ipop_cma,
    "evosax CMA-ES": evosax_cma,
}
