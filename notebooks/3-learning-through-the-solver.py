# %% [markdown]
# # Learning through the solver
#
# A particle on a corrugated surface is tied by a spring to an anchor, and settles where its energy is
# lowest. We see where it settled for 32 anchors, and want the spring's stiffness.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxfr

jax.config.update("jax_enable_x64", True)
anchors, true_stiffness = jnp.linspace(-3, 3, 32), 3.0


def energy(x, anchor, stiffness):
    return 0.5 * stiffness * (x - anchor) ** 2 - jnp.cos(2 * jnp.pi * x)


def global_solve(anchor, stiffness):
    return jaxfr.minimize(energy, -4, 4, args=(anchor, stiffness)).x


def local_solve(anchor, stiffness):
    """Plain gradient descent from 0, which stops in the first groove that holds it."""

    def step(_, x):
        return x - 0.01 * jax.grad(energy)(x, anchor, stiffness)

    return jax.lax.fori_loop(0, 200, step, 0.0)


observed = jax.vmap(global_solve, (0, None))(anchors, true_stiffness)

# %% [markdown]
# `jax.grad` goes through the whole batch of solves. With no `jit`, it compiles no search.

# %%
jax.grad(lambda k: jnp.mean((jax.vmap(global_solve, (0, None))(anchors, k) - observed) ** 2))(1.0)

# %% [markdown]
# Adam does the rest. Its eighty steps repay compiling, so the loop is a `scan`.


# %%
def learn(solve):
    def loss(log_stiffness):
        settled = jax.vmap(solve, (0, None))(anchors, jnp.exp(log_stiffness))
        return jnp.mean((settled - observed) ** 2)

    adam = optax.adam(0.1, b1=0.7)

    def step(carry, _):
        theta, state = carry
        update, state = adam.update(jax.grad(loss)(theta), state)
        return (theta + update, state), jnp.exp(theta)

    start = jnp.zeros(())
    return jax.lax.scan(step, (start, adam.init(start)), length=80)[1]


with_global, with_local = learn(global_solve), learn(local_solve)
assert abs(with_global[-1] - true_stiffness) < 0.05 < 1 < abs(with_local[-1] - true_stiffness)

plt.figure(figsize=(6, 3.4), layout="constrained")
plt.plot(with_global, label="inner solve: jaxfr.minimize")
plt.plot(with_local, label="inner solve: one descent")
plt.axhline(true_stiffness, color="grey", linestyle=":", label="true value")
plt.gca().set(xlabel="Adam step", ylabel="stiffness")
plt.legend()
plt.show()

# %% [markdown]
# The descent ends in the wrong groove, and Adam makes up for it with a spring that is far too stiff.
#
# An anchor halfway between two grooves has two equal minima. The minimiser jumps there, and
# `check_derivative` says so.

# %%
for anchor in (0.3, 0.5):
    result = jaxfr.minimize(energy, -4, 4, args=(anchor, 3.0))
    print(anchor, "trusted:", jaxfr.check_derivative(energy, -4, 4, result, args=(anchor, 3.0)).trusted)
