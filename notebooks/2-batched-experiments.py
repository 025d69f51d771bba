# %% [markdown]
# # Batched experiments
#
# ## Two thousand fits in one call
# `minimize` is an ordinary JAX function, so `vmap` turns one fit into many. `Multistart` is the
# solver for a batch of easy problems. With no `jit`, only the loss and its gradient are compiled.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxfr

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
t = np.sort(random.uniform(0, 4, 48))


def wave(x):
    return x[0] * jnp.sin(x[1] * t + x[2])


def loss(x, observed):
    return jnp.mean((wave(x) - observed) ** 2)


def fit(observed):
    return jaxfr.minimize(loss, [0, 1, 0], [3, 30, 2 * np.pi], args=(observed,), solver=jaxfr.Multistart())


true = random.uniform([1, 2, 0.5], [2, 29, 5.8], (2000, 3))
data = jax.vmap(wave)(true) + random.normal(0, 0.3, (2000, 48))
fits = jax.vmap(fit)(data)
solved = np.mean(fits.fun <= jax.vmap(loss)(true, data))
assert solved > 0.98
print(f"{solved:.1%} of the fits are at least as good as the true parameters")
fits[3]

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.plot(true[:, 1], fits.x[:, 1], ".", markersize=2)
left.set(xlabel="true frequency", ylabel="fitted frequency")
right.hist(fits.nfev, bins=40, log=True)
right.set(xlabel="evaluations that a fit took", ylabel="fits")
plt.show()

# %% [markdown]
# ## A sweep
# Does the mutation in PBFRM's line search matter? A rate is traced, so the sweep compiles only once.

# %%
solvers = {
    f"mutation {rate}": jaxfr.PBFRM(line_search=jaxfr.GeneticLineSearch(mutation_rate=rate))
    for rate in (0.0, 0.05, 0.15, 0.5)
}
problem = jaxfr.problems.get("levy_montalvo_1", 20, shift=0)
rows = jaxfr.study.run(solvers, [problem], keys=20, stop_at_target=True, max_evals=500_000)
pd.DataFrame(jaxfr.study.summarise(rows))[["solver", "solved", "mean", "cost", "compile_seconds"]]

# %%
jaxfr.plot.share_solved(rows)
plt.show()
