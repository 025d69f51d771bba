# %% [markdown]
# # Two planets, with no guess
#
# A planet makes its star move towards us and away again. These velocities are simulated: 150 nights in five
# years, with two planets on circular orbits. The second moves the star by little more than the noise.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfr

jax.config.update("jax_enable_x64", True)


def orbit(day, speed, period, phase):
    return speed * jnp.sin(2 * jnp.pi * day / period + phase)


def star(day, drift, speed_b, period_b, phase_b, speed_c, period_c, phase_c):
    return drift + orbit(day, speed_b, period_b, phase_b) + orbit(day, speed_c, period_c, phase_c)


random = np.random.default_rng(1)
day = np.sort(random.uniform(0, 1800, 150))
velocity = star(day, 2.0, 9.0, 412.0, 1.0, 1.8, 7.31, 4.0) + random.normal(0, 1.5, day.size)

# %% [markdown]
# We allow each period anything from two days to five years. That range holds about 900 local minima for each
# planet, and the right one is no lower than the rest until its speed and phase are right too.

# %%
lower, upper = [-20, *[0, 2, 0] * 2], [20, *[30, 1800, 2 * np.pi] * 2]
fit = jaxfr.curve_fit(star, day, velocity, lower, upper, sigma=1.5, absolute_sigma=True)
weak, strong = sorted(np.reshape(fit.x[1:], (2, 3)), key=lambda planet: planet[0])
assert abs(strong[1] - 412) < 5 and abs(weak[1] - 7.31) < 0.01
print(fit)

# %% [markdown]
# Random starts find the strong planet. The weak one comes from a scan, which we can repeat by hand. Take the
# fit of the strong planet, and move a faint second one through the periods. Score each period by the χ² that
# would be left after one Gauss-Newton step in all the parameters. The plain χ² shows nothing there, but this
# score is the periodogram.


# %%
def scores(period):
    def errors(x):
        return (star(day, *x) - velocity) / 1.5

    x = jnp.array([fit.x[0], *strong, 0.03, period, 0.0])
    slopes = jax.jacfwd(errors)(x)
    slopes /= jnp.linalg.norm(slopes, axis=0)
    left = errors(x) - slopes @ jnp.linalg.lstsq(slopes, errors(x))[0]
    return errors(x) @ errors(x), left @ left


periods = 1 / np.linspace(1 / 1800, 1 / 2, 3000)
plain, stepped = jax.jit(jax.vmap(scores))(periods)
assert abs(periods[stepped.argmin()] - 7.31) < 0.02

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=[3, 2], layout="constrained")
left.semilogx(periods, plain, color="grey", label="as it stands")
left.semilogx(periods, stepped, linewidth=0.8, label="after one Gauss-Newton step")
left.set(xlabel="the second planet's period, days", ylabel="χ²", title="The scan")
left.legend(loc="lower right")
folded = np.linspace(0, weak[1], 100)
right.errorbar(day % weak[1], velocity - fit.x[0] - orbit(day, *strong), 1.5, fmt=".", alpha=0.5)
right.plot(folded, orbit(folded, *weak))
right.set(xlabel="days into the orbit", ylabel="velocity, m/s", title="The second planet alone")
plt.show()

# %% [markdown]
# jaxfr does this for each parameter in which the model is not linear, and knows nothing of orbits. For the
# centre of a peak, the same score is a matched filter.
