# %% [markdown]
# # Fitting measured data
#
# These are weekly means of the CO₂ in the air at Mauna Loa, from 1958 to 2001. C. D. Keeling and T. P. Whorf
# measured them, and the Carbon Dioxide Information Analysis Center published them in 2004. They are in the
# public domain, and statsmodels ships a copy. We take every fourth week. Some are missing.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import jaxfr

jax.config.update("jax_enable_x64", True)
ppm = co2.load_pandas().data["co2"][::4].rename("CO₂, ppm")
year = (1980 + (ppm.index.to_series() - np.datetime64("1980")).dt.days / 365.25).rename("year")
print(f"{len(ppm)} weeks, of which {ppm.isna().sum()} are missing")

# %% [markdown]
# The model is exponential growth over a base level, plus a cycle and its first overtone. We pretend not to
# know the period, and allow anything from two months to twenty years. That range holds hundreds of local
# minima.


# %%
def model(year, base, excess, doubling, period, cos1, sin1, cos2, sin2):
    angle = 2 * jnp.pi * (year - 1980) / period
    cycle = (
        cos1 * jnp.cos(angle) + sin1 * jnp.sin(angle) + cos2 * jnp.cos(2 * angle) + sin2 * jnp.sin(2 * angle)
    )
    return base + excess * 2 ** ((year - 1980) / doubling) + cycle


lower, upper = [0, 0, 5, 1 / 6, -10, -10, -10, -10], [400, 400, 200, 20, 10, 10, 10, 10]
fit = jaxfr.curve_fit(model, year, ppm, lower, upper, nan_policy="omit")
assert fit.success and abs(fit.x[3] - 1) < 1e-3
print(fit)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
jaxfr.plot.fit(model, year, ppm, fit, ax=left)
right.plot(year, ppm, ".", year, model(year.to_numpy(), *fit.x))
right.set(xlim=(1990, 1994), ylim=(348, 364), xlabel="year", xticks=range(1990, 1995))
plt.show()

# %% [markdown]
# The search finds the year by itself. The residuals wander slowly, however, so they are not the independent
# noise that the error bars assume, and those are too small. The doubling time shows it: the first half of the
# record gives one that is many error bars from the whole record's. With gaps, both halves have one shape.

# %%
halves = np.stack([ppm.where(year < 1980), ppm.where(year >= 1980)])
near_a_year = np.where(np.arange(8) == 3, [[0.99], [1.01]], [lower, upper])


def doubling_time(half):
    found = jaxfr.curve_fit(model, year, half, *near_a_year, nan_policy="omit", solver=jaxfr.Multistart())
    return found.x[2], found.stderr[2]


times, errors = jax.vmap(doubling_time)(halves)
assert abs(times[0] - fit.x[2]) > 5 * np.hypot(errors[0], fit.stderr[2])
for name, time, error in zip(("before 1980", "from 1980"), times, errors, strict=True):
    print(f"{name}: {time:.1f} ± {error:.1f} years")
