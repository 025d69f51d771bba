# %% [markdown]
# # The paper's four uses
#
# Each model is checked against an answer found another way.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, optimize, signal

import jaxfr

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## Sizing a truss
# The classic ten-bar cantilever: choose the bars' areas for the least weight, with stresses under 25 ksi
# and deflections under 2 in. Its published optimum is 5060.85 lb, with a second minimum at 5076.67 lb.
# jaxfr takes only bounds, so the limits enter by an augmented Lagrangian: a few solves, each with new `args`.

# %%
nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are on the wall
bars = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
lengths = np.linalg.norm(spans, axis=1)
ends = np.eye(6)[bars[:, 1]] - np.eye(6)[bars[:, 0]]
stretch = (ends[:, :4, None] * (spans / lengths[:, None])[:, None]).reshape(10, 8)  # for each displacement
modulus, loads = 1e4, np.array([0, 0, 0, -100.0, 0, 0, 0, -100.0])


def excess(areas):
    """By what share each limit is exceeded."""
    displacement = jnp.linalg.solve(stretch.T * (modulus * areas / lengths) @ stretch, loads)
    stress = modulus * stretch @ displacement / lengths
    return jnp.abs(jnp.concatenate([stress / 25, displacement / 2])) - 1


def lagrangian(areas, prices):
    return 0.1 * lengths @ areas + jnp.sum(jnp.maximum(prices + 1e6 * excess(areas), 0) ** 2) / 2e6


prices = jnp.zeros(18)
for _ in range(4):
    areas = jaxfr.minimize(lagrangian, np.full(10, 0.1), 35, args=(prices,)).x
    prices = jnp.maximum(prices + 1e6 * excess(areas), 0)
weight = 0.1 * lengths @ areas
assert abs(weight - 5060.85) < 0.05 and excess(areas).max() < 1e-5

plt.figure(figsize=(5, 2.8), layout="constrained")
for bar, area in zip(bars, areas, strict=True):
    plt.plot(*nodes[bar].T, color="C0", linewidth=0.3 + 0.4 * float(area), solid_capstyle="round")
plt.gca().set(title=f"{weight:.2f} lb", aspect="equal", xlabel="inches")
plt.show()

# %% [markdown]
# ## An inventory policy for goods that deteriorate
# Stock is sold at a steady rate and decays at another. It runs out after a share of each cycle, and later
# orders wait for the next delivery. We minimise the yearly cost in closed form, and check it with
# Nelder-Mead on a numerical simulation of the stock.

# %%
demand, decay, order_cost, unit_cost, holding, waiting = 1200, 0.8, 150, 20, 4, 30


def yearly_cost(policy):
    cycle, share = policy
    stock_years = demand * (jnp.expm1(decay * share * cycle) - decay * share * cycle) / decay**2
    waiting_years = demand * ((1 - share) * cycle) ** 2 / 2
    return (order_cost + (holding + decay * unit_cost) * stock_years + waiting * waiting_years) / cycle


def simulated_cost(policy):
    cycle, share = policy
    backwards = integrate.solve_ivp(
        lambda t, y: [demand + decay * y[0], y[0]], (0, share * cycle), [0, 0], rtol=1e-11, atol=1e-11
    )
    delivered, stock_years = backwards.y[:, -1]
    spoiled = delivered - demand * share * cycle
    waiting_years = integrate.quad(lambda t: demand * t, 0, (1 - share) * cycle)[0]
    return (order_cost + holding * stock_years + unit_cost * spoiled + waiting * waiting_years) / cycle


policy = jaxfr.minimize(yearly_cost, [0.005, 0], [2, 1])
check = optimize.minimize(simulated_cost, [0.3, 0.5], method="Nelder-Mead", tol=1e-8)
np.testing.assert_allclose(policy.x, check.x, rtol=1e-4)
print(f"order every {365 * policy.x[0]:.1f} days, in stock for {policy.x[1]:.0%}: {policy.fun:.2f} a year")

# %% [markdown]
# ## A robot arm within its joint limits
# Three links must put the hand at a point, at a given angle. `result.minima` holds each way of doing so,
# and the law of cosines gives the same two.

# %%
links, goal, hand_angle = np.array([1.0, 0.8, 0.4]), 1.3 + 0.9j, 0.3


def joints(angles):
    return jnp.cumsum(jnp.append(0, links * jnp.exp(1j * jnp.cumsum(angles))))


def miss(angles):
    error = joints(angles)[-1] - goal
    return error.real**2 + error.imag**2 + (angles.sum() - hand_angle) ** 2


minima = jaxfr.minimize(miss, [-1.5, -2.5, -2.0], [2.5, 2.5, 2.0]).minima
poses = np.array(sorted(minima.x[minima.fun < 1e-12].tolist()))

wrist = goal - links[2] * np.exp(1j * hand_angle)
elbow = np.array([1, -1]) * np.arccos((abs(wrist) ** 2 - links[:2] @ links[:2]) / (2 * links[0] * links[1]))
shoulder = np.angle(wrist / (links[0] + links[1] * np.exp(1j * elbow)))
np.testing.assert_allclose(poses, np.stack([shoulder, elbow, hand_angle - shoulder - elbow], 1), atol=1e-6)

plt.figure(figsize=(4, 3.2), layout="constrained")
for pose in poses:
    plt.plot(joints(pose).real, joints(pose).imag, "o-", linewidth=3)
plt.gca().set(aspect="equal", title="elbow down and elbow up")
plt.show()

# %% [markdown]
# ## An analogue filter
# A fifth-order LC ladder between 50 Ω ends should have a Butterworth response with its corner at 1 MHz. The
# components may lie anywhere over four decades. Network theory gives them as 2·sin((2k − 1)π/10), scaled.

# %%
ohms, corner = 50, 2 * np.pi * 1e6
omega = corner * np.geomspace(0.1, 5, 60)
wanted = 20 * np.log10(abs(signal.freqs(*signal.butter(5, corner, analog=True), omega)[1]))


def decibels(parts):
    """Walk from the load to the source, through shunt capacitors and series inductors."""
    volts, amps = 1.0, 1.0 / ohms
    for k in range(5):
        if k % 2 == 0:
            amps += 1j * omega * parts[k] * volts
        else:
            volts += 1j * omega * parts[k] * amps
    return -20 * jnp.log10(jnp.abs(volts + ohms * amps) / 2)


def mismatch(parts):
    return jnp.mean((decibels(parts) - wanted) ** 2)


lowest = np.array([1e-11, 1e-7, 1e-11, 1e-7, 1e-11])
parts = jaxfr.minimize(mismatch, lowest, 1e4 * lowest).x
theory = 2 * np.sin(np.arange(1, 10, 2) * np.pi / 10) * float(ohms) ** np.array([-1, 1, -1, 1, -1]) / corner
# The response is so flat in the parts that a match down to rounding fixes them only to a percent or two.
assert mismatch(parts) < 1e-20
np.testing.assert_allclose(parts, theory, rtol=3e-2)
print("C, nF:", np.round(1e9 * parts[::2], 2), " L, µH:", np.round(1e6 * parts[1::2], 2))

plt.figure(figsize=(5, 3), layout="constrained")
plt.semilogx(omega / corner, wanted, "o", markersize=3, label="Butterworth")
plt.semilogx(omega / corner, decibels(parts), label="the ladder")
plt.gca().set(xlabel="MHz", ylabel="gain, dB")
plt.legend()
plt.show()
