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
# ## When the residuals are correlated
#
# The search finds the year by itself. The residuals wander slowly, however, so they are not the independent
# noise that the error bars assume, and the message says so. `cov_type="hac"` keeps the same fit, and takes
# its errors from the residuals and their neighbours. Those of the slow parameters grow several times over.

# %%
again = {"x0": fit.x, "solver": jaxfr.Local(), "nan_policy": "omit"}
honest = jaxfr.curve_fit(model, year, ppm, lower, upper, cov_type="hac", **again)
assert "cov_type='hac'" in fit.message and honest.stderr[2] > 3 * fit.stderr[2]
for name, value, plain, wide in zip(fit.names[:4], fit.x, fit.stderr, honest.stderr, strict=False):
    print(f"{name:>8} = {value:9.5f} ± {wide:.5f}, where the plain error is {plain:.5f}")

# %% [markdown]
# ## A joint fit with a prior
#
# Has the seasonal cycle grown? We cut the record in 1975, into two data sets of unequal lengths. They share
# the trend and the shape of the cycle, and the later one gets a `gain` of its own.
#
# The record says little about the base level, so we add a prior: suppose that other evidence puts it at
# 280 ± 5 ppm. A prior needs noise of known size. We give each set a covariance matrix as its `sigma`, which
# is the other cure for correlated residuals. One part fades over two years, and one is independent.
# Their sizes are chosen to match the residuals above.

# %%
early = year < 1975
years, values = ({"to 1974": each[early], "from 1975": each[~early]} for each in (year, ppm))


def covariance(year):
    apart = abs(np.subtract.outer(year.to_numpy(), year.to_numpy()))
    return 0.75**2 * np.exp(-apart / 2) + 0.34**2 * (apart == 0)


def joint(years, base, excess, doubling, period, cycle, gain):
    trend = base, excess, doubling, period
    return {
        "to 1974": model(years["to 1974"], *trend, *cycle),
        "from 1975": model(years["from 1975"], *trend, *gain * cycle),
    }


guess = dict(zip(fit.names[:4], fit.x, strict=False)) | {"cycle": fit.x[4:], "gain": 1.0}
sigma = {name: covariance(each) for name, each in years.items()}
both = jaxfr.curve_fit(
    *(joint, years, values, -np.inf, np.inf),
    sigma=sigma,
    absolute_sigma=True,
    prior=lambda x: (x["base"] - 280) / 5,
    **again | {"x0": guess},
)
assert "too small" not in both.message and both.x["gain"] > 1 + 3 * both.stderr["gain"]
print(both)

# %% [markdown]
# The message has no more doubts about the noise, and the prior has moved the base level up. The cycle is
# larger in the later set, by several standard errors. The lower panel shows the residuals after the
# covariance has taken out their correlation.

# %%
ax = plt.subplots(figsize=(11, 4.4), layout="constrained")[1]
jaxfr.plot.fit(joint, years, values, both, sigma=sigma, ax=ax).set_ylabel(ppm.name)
plt.show()
