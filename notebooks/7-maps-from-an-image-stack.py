# %% [markdown]
# # Maps from an image stack
#
# A fluorescence-lifetime microscope counts photons in 32 time bins for every pixel. We simulate such a stack,
# fit a decay to each pixel with no starting guess, and get maps of the lifetime and of its error.

# %%
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfr


def decay(t, brightness, lifetime, background):
    return background + brightness * jnp.exp(-t / lifetime)


t = np.linspace(0, 12, 32)  # nanoseconds
down, across = np.mgrid[-1:1:64j, -1:1:64j]
lifetime = np.where(np.hypot(across - 0.25, down + 0.2) < 0.4, 3.2, 1.5 + 0.5 * across)
brightness = 30 + 400 * np.exp(-2 * (across**2 + down**2))
stack = (
    np.random.default_rng(0).poisson(decay(t, brightness[..., None], lifetime[..., None], 2.0)).astype(float)
)
stack[10, 50] = np.nan  # a dead pixel

# %% [markdown]
# `jaxfr.map` takes a function of one pixel, and runs it on every core. Photon counts call for the Poisson
# loss. For a long run you would add `progress=True`, and `checkpoint="pixels.map"` to be able to resume.


# %%
def fit_pixel(counts):
    fit = jaxfr.curve_fit(
        decay, t, counts, [1, 0.1, -20], [2000, 20, 50], loss="poisson", solver=jaxfr.Multistart()
    )
    return jnp.where(fit.success, fit.x[1], jnp.nan), fit.stderr[1]


found, error = (image.reshape(64, 64) for image in jaxfr.map(fit_pixel, stack.reshape(-1, len(t))))
pull = (found - lifetime) / error
covered = np.mean(np.abs(pull) < 1)
assert np.isnan(found).sum() == 1 and 0.65 < covered < 0.71
print(f"The true lifetime lies within one error bar in {covered:.1%} of the pixels.")

# %% [markdown]
# The errors grow towards the dim edges. Divided by them, the misses look like noise of unit size everywhere,
# as they should. The dead pixel spoils only itself.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
panels = [
    (found, "lifetime, ns", {}),
    (error, "standard error, ns", {"cmap": "magma"}),
    (pull, "(fitted − true) / error", {"cmap": "coolwarm", "vmin": -3, "vmax": 3}),
]
for ax, (image, title, colours) in zip(axes, panels, strict=True):
    figure.colorbar(ax.imshow(image, **colours), ax=ax)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
