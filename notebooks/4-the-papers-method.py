# %% [markdown]
# # The paper's method, step by step
#
# ## One line search
# A genetic algorithm looks along the whole ray for the step length, so one step can cross ridges.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pandas as pd

import jaxfr

jax.config.update("jax_enable_x64", True)
problem = jaxfr.problems.get("rastrigin", 2, shift=1)
box = problem.lower, problem.upper
jaxfr.plot.line_search(problem.fun, *box, x=[-3.8, -3.85])
plt.show()

# %% [markdown]
# ## The population
# In one iteration each chromosome takes a steepest-descent step and a Fletcher-Reeves step.
# A solver is a pure `init` and `step`, so we can drive it by hand.

# %%
objective, solver = jaxfr.Objective.of(problem.fun, *box), jaxfr.PBFRM()
keys = jax.random.split(jax.random.key(0), 7)
state, step = solver.init(objective, keys[0]), jax.jit(solver.step)
paths = [state.population]
for key in keys[1:]:
    state = step(objective, state, key)
    paths.append(state.population)
    print(f"{int(state.tally.nfev):6} evaluations, best {state.tally.fun:.3g}")

jaxfr.plot.landscape(problem.fun, *box, paths=paths)
plt.show()

# %% [markdown]
# ## An operator of your own
# Late in a descent the right step is tiny, and the paper's mutation seldom proposes one. This mutation
# multiplies λ by a random factor instead. We try it on a narrow valley.


# %%
def scaling_mutation(key, genes, lower, upper, rate, shrink):
    chance, size = jax.random.uniform(key, (2, *genes.shape), genes.dtype)
    return jnp.where(chance < rate, genes * 10 ** (3 * shrink * (1 - 2 * size)), genes)


solvers = {
    "the paper's": jaxfr.PBFRM(generations=5),
    "scaling": jaxfr.PBFRM(generations=5, line_search=jaxfr.GeneticLineSearch(mutation=scaling_mutation)),
}
valley = jaxfr.problems.get("zakharov", 10, shift=0)
rows = jaxfr.study.run(solvers, [valley], keys=20, tolerance=1e-6, stop_at_target=True)
pd.DataFrame(jaxfr.study.summarise(rows))[["solver", "solved", "mean", "cost"]]
