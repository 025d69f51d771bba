# %% [markdown]
# # A proof, box by box
#
# A search can only sample a function, so it can miss a minimum that is narrow enough. Here is the six-hump
# camel, with a well in its side that is a few millionths as wide as the box.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection

import jaxfr

jax.config.update("jax_enable_x64", True)


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def with_well(x):
    return camel(x) - 4 * jnp.exp(-1e10 * ((x[0] - 1.3) ** 2 + (x[1] - 0.35) ** 2))


lower, upper = np.array([-2.0, -1.2]), np.array([2.0, 1.2])
result = jaxfr.minimize(with_well, lower, upper)
print(f"minimize finds {result.fun:.4f} at {result.x.round(4)}")

# %% [markdown]
# `prove` bounds the function over whole boxes. It cannot rule out the box that holds the well, so it
# trims and halves that box until it meets the lower point.

# %%
plain, proof = jaxfr.prove(camel, lower, upper), jaxfr.prove(with_well, lower, upper)
assert plain.proved and proof.proved and proof.fun < plain.fun - 0.5
print(proof)

# %% [markdown]
# These are the boxes that each proof examined. Most of the first ones are ruled out at once, and only those
# near a minimum are split again. Once the well is found, the camel's own minima need less work.

# %%
grid = np.meshgrid(*np.linspace(lower, upper, 200).T)
figure, axes = plt.subplots(1, 2, figsize=(12, 4), sharey=True, layout="constrained")
for ax, each, title in zip(axes, (plain, proof), ("The camel", "With the well"), strict=True):
    shading = ax.contourf(
        *grid, camel(grid), np.linspace(-1.1, 4, 18), cmap="Blues_r", extend="max", alpha=0.6
    )
    corners = [[(a, b), (c, b), (c, d), (a, d)] for (a, b), (c, d) in each.first_boxes]
    ax.add_collection(PolyCollection(corners, facecolor="none", edgecolor="black", linewidth=0.4))
    ax.plot(*each.x, "o", color="crimson", markersize=14, fillstyle="none", label="the proved minimum")
    ax.set(title=f"{title}: {each.boxes} boxes", xlabel="x[0]")
axes[0].set_ylabel("x[1]")
axes[0].legend(loc="lower left")
figure.colorbar(shading, label="the camel's height", ticks=range(-1, 5))
plt.show()

# %% [markdown]
# Constraints work as they do for `minimize`. A proof can also show that no point meets them: nowhere outside
# the unit circle is the camel below −0.5.

# %%
limits = [jaxfr.Constraint(lambda x: x @ x, lower=1), jaxfr.Constraint(camel, upper=-0.5)]
nothing = jaxfr.prove(lambda x: x[0], lower, upper, constraints=limits)
assert nothing.proved and nothing.lower_bound == np.inf
print(nothing.message)
