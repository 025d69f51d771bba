# %% [markdown]
# # Maps from an image stack
#
# Diffusion MRI measures how water moves in each voxel of the brain, here along 64 directions. We fit a
# diffusion tensor to every voxel with no starting guess, and get maps with error bars.
#
# The data are `small_64D`, a cube of 10 × 10 × 10 voxels that ships with [DIPY](https://dipy.org) under its
# BSD licence (Garyfallidis and others, *Frontiers in Neuroinformatics* 8:8, 2014).

# %%
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from dipy.data import get_fnames
from dipy.io.gradients import read_bvals_bvecs
from dipy.io.image import load_nifti_data

import jaxfr
import jaxfr.plot

image, *gradients = get_fnames(name="small_64D")
cube = load_nifti_data(image)
b, directions = read_bvals_bvecs(*gradients)
mask = cube[..., b < 50].mean(-1) > 100  # where there is some signal
print(cube.shape, mask.sum())

# %% [markdown]
# Along a direction g, the signal falls as exp(−b·gᵀDg). The tensor D is symmetric, so it has six entries,
# which we take in µm²/ms. Each row of `weights` holds what multiplies them.

# %%
ROWS, COLUMNS = np.triu_indices(3)
g = np.nan_to_num(directions)
weights = b[:, None] / 1000 * g[:, ROWS] * g[:, COLUMNS] * np.where(ROWS == COLUMNS, 1, 2)
lower, upper = {"signal": 0, "tensor": np.where(ROWS == COLUMNS, 0, -2)}, {"signal": 3000, "tensor": 5}


def attenuation(weights, signal, tensor):
    return signal * jnp.exp(-weights @ tensor)


def measures(x):
    tensor = jnp.zeros((3, 3)).at[ROWS, COLUMNS].set(x["tensor"]).at[COLUMNS, ROWS].set(x["tensor"])
    mean = jnp.trace(tensor) / 3
    anisotropy = jnp.sqrt(1.5 * jnp.sum((tensor - mean * jnp.eye(3)) ** 2) / jnp.sum(tensor**2))
    return {"mean diffusivity": mean, "anisotropy": anisotropy}


# %% [markdown]
# `jaxfr.map` takes a function of one voxel. `over=3` says that three axes count voxels, and `where` skips
# those outside the mask. A whole scan would take the kernel by itself, and this small cube asks for it. For a
# long run you would add `progress=True`, and `checkpoint="tensors.map"` to be able to resume.


# %%
def fit_voxel(signals):
    fit = jaxfr.curve_fit(
        attenuation, weights, signals, lower, upper, solver=jaxfr.Multistart(), engine="kernel"
    )
    values, errors = jaxfr.propagate(measures, fit)
    return {"value": values, "error": errors, "solved": fit.success}


found = jaxfr.map(fit_voxel, cube, over=3, where=mask)
assert (found["solved"] == mask).all() and np.isnan(found["value"]["anisotropy"][~mask]).all()
typical = np.nanmedian(found["value"]["mean diffusivity"]), np.nanmedian(found["error"]["mean diffusivity"])
assert 0.6 < typical[0] < 1.1
print("The median voxel has a mean diffusivity of {:.2f} ± {:.2f} µm²/ms.".format(*typical))

# %% [markdown]
# Here is one slice. Water diffuses quickly, and alike in all directions, where there is free fluid. It is
# slower and has a direction along the fibres of white matter. The voxels outside the mask are blank.

# %%
panels = {}
for name in ("mean diffusivity", "anisotropy"):
    panels |= {name: found["value"][name][:, :, 5], f"error of {name}": found["error"][name][:, :, 5]}
jaxfr.plot.maps(panels)
plt.show()
