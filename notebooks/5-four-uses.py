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

# %%
nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are on the wall
bars = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
lengths = np.linalg.norm(spans, axis=1)
ends = np.eye(6)[bars[:, 1]] - np.eye(6)[bars[:, 0]]
stretch = (ends[:, :4, None] * (spans / lengths[:, None])[:, None]).reshape(10, 8)  # for each displacement
modulus, loads = 1e4, np.array([0, 0, 0, -100.0, 0, 0, 0, -100.0])


def deflections(areas):
    return jnp.linalg.solve(stretch.T * (modulus * areas / lengths) @ stretch, loads)


def stresses(areas):
    return modulus * stretch @ deflections(areas) / lengths


def lightest(most_deflection):
    limits = [
        jaxfr.Constraint(stresses, -25, 25),
        jaxfr.Constraint(deflections, -most_deflection, most_deflection),
    ]
    return jaxfr.minimize(lambda areas: 0.1 * lengths @ areas, np.full(10, 0.1), 35, constraints=limits)


allowed = np.linspace(2, 9, 15)
trusses = jax.vmap(lightest)(allowed)
areas, weight = trusses.x[0], trusses.fun[0]
assert trusses.success.all() and abs(weight - 5060.85) < 0.01

plt.figure(figsize=(5, 2.8), layout="constrained")
for bar, area in zip(bars, areas, strict=True):
    plt.plot(*nodes[bar].T, color="C0", linewidth=0.3 + 0.4 * float(area), solid_capstyle="round")
plt.gca().set(title=f"{weight:.2f} lb", aspect="equal", xlabel="inches")
plt.show()

# %% [markdown]
# That `vmap` solved the truss for fifteen limits on the deflection, which gives the trade-off between
# stiffness and weight. The multipliers give its slope at no further cost. Loosening the limit moves both
# its sides, so the slope is minus the sum of their sizes. Once the stresses alone size the bars, the curve
# is flat.

# %%
slopes = -np.abs(trusses.multipliers[1]).sum(axis=1)
np.testing.assert_allclose(np.trapezoid(slopes, allowed), trusses.fun[-1] - weight, rtol=0.03)

plt.figure(figsize=(5, 3.2), layout="constrained")
plt.plot(allowed, trusses.fun, "o", label="lightest truss")
for limit, height, slope in zip(allowed, trusses.fun, slopes, strict=True):
    (tangent,) = plt.plot(
        [limit - 0.2, limit + 0.2], [height - 0.2 * slope, height + 0.2 * slope], color="C1"
    )
tangent.set_label("slope from the multipliers")
plt.gca().set(xlabel="deflection allowed, in", ylabel="weight, lb")
plt.legend()
plt.show()

# %% [markdown]
# ## An inventory policy for goods that deteriorate
# Stock is sold at a steady rate and decays at another. It runs out after a share of each cycle, and later
# orders wait for the next delivery. Deliveries come a whole number of days apart, and the store holds 70
# units. We minimise the yearly cost in closed form, and check it by trying every number of days on a
# simulation of the stock.

# %%
demand, decay, order_cost, unit_cost, holding, waiting = 1200, 0.8, 150, 20, 4, 30


def stock_delivered(policy):
    return demand * jnp.expm1(decay * policy["share"] * policy["days"] / 365) / decay


def yearly_cost(policy):
    cycle, share = policy["days"] / 365, policy["share"]
    stock_years = (stock_delivered(policy) - demand * share * cycle) / decay
    waiting_years = demand * ((1 - share) * cycle) ** 2 / 2
    return (order_cost + (holding + decay * unit_cost) * stock_years + waiting * waiting_years) / cycle


def simulated_cost(share, days):
    cycle = days / 365
    backwards = integrate.solve_ivp(
        lambda t, y: [demand + decay * y[0], y[0]], (0, share * cycle), [0, 0], rtol=1e-11, atol=1e-11
    )
    delivered, stock_years = backwards.y[:, -1]
    spoiled = delivered - demand * share * cycle
    waiting_years = integrate.quad(lambda t: demand * t, 0, (1 - share) * cycle)[0]
    cost = (order_cost + holding * stock_years + unit_cost * spoiled + waiting * waiting_years) / cycle
    return cost + 1e3 * max(delivered - 70, 0)


policy = jaxfr.minimize(
    yearly_cost,
    {"days": 1, "share": 0},
    {"days": 365, "share": 1},
    constraints=[jaxfr.Constraint(stock_delivered, upper=70)],
    integrality={"days": True, "share": False},
    solver=jaxfr.Multistart(patience=3),
)
checks = {
    days: optimize.minimize_scalar(simulated_cost, (0.1, 0.9), args=(days,)).fun for days in range(30, 60)
}
assert policy.x["days"] == min(checks, key=checks.get) and abs(policy.fun - min(checks.values())) < 0.01
print(
    f"order every {policy.x['days']:.0f} days, in stock for {policy.x['share']:.0%}: {policy.fun:.2f} a year"
)
print(f"room for one more unit would save {policy.multipliers[0]:.2f} a year")

# %% [markdown]
# ## A robot arm within its joint limits
# Three links must put the hand at a point, at a given angle, and move the joints as little as they can.
# Those are three equalities, which two poses meet. `result.minima` holds both, and the law of cosines gives
# the same two.

# %%
links, goal, hand_angle = np.array([1.0, 0.8, 0.4]), 1.3 + 0.9j, 0.3


def joints(angles):
    return jnp.cumsum(jnp.append(0, links * jnp.exp(1j * jnp.cumsum(angles))))


def hand(angles):
    return jnp.stack([joints(angles)[-1].real, joints(angles)[-1].imag, angles.sum()])


pose = [goal.real, goal.imag, hand_angle]
reach = jaxfr.Constraint(hand, pose, pose)
minima = jaxfr.minimize(lambda a: a @ a, [-1.5, -2.5, -2.0], [2.5, 2.5, 2.0], constraints=[reach]).minima
poses = np.array(sorted(minima.x[: minima.found].tolist()))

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


lowest = np.array([1e-11, 1e-7, 1e-11, 1e-7, 1e-11])
fit = jaxfr.least_squares(lambda parts: decibels(parts) - wanted, lowest, 1e4 * lowest)
parts = fit.x
theory = 2 * np.sin(np.arange(1, 10, 2) * np.pi / 10) * float(ohms) ** np.array([-1, 1, -1, 1, -1]) / corner
# The response is so flat in the parts that a match down to rounding fixes them only to a percent or two.
assert fit.fun < 1e-18
np.testing.assert_allclose(parts, theory, rtol=3e-2)
print("C, nF:", np.round(1e9 * parts[::2], 2), " L, µH:", np.round(1e6 * parts[1::2], 2))

plt.figure(figsize=(5, 3), layout="constrained")
plt.semilogx(omega / corner, wanted, "o", markersize=3, label="Butterworth")
plt.semilogx(omega / corner, decibels(parts), label="the ladder")
plt.gca().set(xlabel="MHz", ylabel="gain, dB")
plt.legend()
plt.show()
