# %% [markdown]
# # Your own objective in five minutes
#
# We fit a damped oscillation to noisy data, with no starting guess and no hand-written gradient.
# JAX works in float32 unless told otherwise; a fit usually wants float64.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfr

jax.config.update("jax_enable_x64", True)


def curve(p, t):
    return p["amplitude"] * jnp.exp(-p["decay"] * t) * jnp.sin(p["frequency"] * t + p["phase"])


def loss(p, t, observed):
    return jnp.mean((curve(p, t) - observed) ** 2)


true = {"amplitude": 2.0, "decay": 0.6, "frequency": 17.0, "phase": 1.0}
t = np.linspace(0, 4, 120)
observed = curve(true, t) + np.random.default_rng(0).normal(0, 0.15, t.shape)

# %% [markdown]
# The bounds give x its structure, here a dict. The first call compiles; later calls, with any data of
# this shape, do not.

# %%
upper = {"amplitude": 5, "decay": 2, "frequency": 40, "phase": 2 * np.pi}
result = jaxfr.minimize(loss, 0, upper, args=(t, observed))
assert result.fun <= loss(true, t, observed)
print(result)

# %% [markdown]
# The slice through frequency and phase shows why one descent would not do: nearly all its valleys are wrong.

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
fine = np.linspace(0, 4, 600)
left.plot(t, observed, ".", fine, curve(result.x, fine))
left.set(xlabel="t", ylabel="signal")
jaxfr.plot.landscape(loss, 0, upper, args=(t, observed), at=result.x, coordinates=(2, 3), ax=middle)
jaxfr.plot.convergence(result, ax=right)
plt.show()

# %% [markdown]
# The runners-up are kept too. A wide gap to the second says that the fit is not ambiguous.

# %%
for i in range(3):
    print(f"loss {result.minima.fun[i]:.4f} at frequency {result.minima.x['frequency'][i]:.2f}")
