# %% [markdown]
# # Your own atom
#
# We fit a line to data with outliers, using a loss that adamodel does not ship: first from its formula, then from
# Python functions.

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

rng = np.random.default_rng(0)
times = np.linspace(0, 10, 60)
readings = 1 + 0.5 * times + 0.3 * rng.standard_normal(60)
readings[-12::2] -= 6

line = am.Variable(2, name="line")
residual = line[0] + line[1] * times - readings

# %% [markdown]
# ## From a formula
#
# log(cosh(t)) is like t²/2 near zero and like |t| far away, so an outlier pulls no harder than a mild error does.
# `elementwise` works out the derivatives and the prox, and says what it found. That includes whether it proved
# convexity, or only tested it at many points.

# %%
log_cosh = am.elementwise("log(cosh(t))", name="log_cosh")
print(log_cosh)

fits = {}
for label, loss in {"squares": am.square, "log cosh": log_cosh}.items():
    am.Minimize(loss(residual)).solve()
    fits[label] = line.value
    print(f"{label}: slope {line.value[1]:.2f}, where the truth is 0.50")

figure, axes = plt.subplots()
axes.plot(times, readings, ".", color="gray", label="readings")
for label, (intercept, slope) in fits.items():
    axes.plot(times, intercept + slope * times, label=label)
axes.set(xlabel="time", ylabel="reading", title="Six outliers tilt the least-squares line")
axes.legend()

# %% [markdown]
# The Cauchy loss log(1 + t²) would care even less about outliers, but it is not convex. The error shows where.

# %%
try:
    am.elementwise("log(1 + t**2)")
except am.DCPError as error:
    print(error)

# %% [markdown]
# ## From a value and a gradient
#
# Any smooth convex function will do, of each entry or of the whole array. Gradients written by hand are often off by a
# factor, so test yours. This one is.


# %%
def total_log_cosh(r):
    return np.sum(np.logaddexp(r, -r) - np.log(2))


print(am.check_atom(am.custom_atom(total_log_cosh, gradient=lambda r: 2 * np.tanh(r))))

by_hand = am.custom_atom(total_log_cosh, gradient=np.tanh)
print(am.check_atom(by_hand))

# %% [markdown]
# It works in a constraint too. How flat can the line be, if the loss may be 5% above its least value? The dual value is
# how much more the slope would fall for each further unit of loss.

# %%
least = am.Minimize(by_hand(residual)).solve()
budget = by_hand(residual) <= 1.05 * least
am.Problem(am.Minimize(line[1]), [budget]).solve()
print(f"flattest slope {line.value[1]:.3f}, dual value {budget.dual_value:.4f}")

# %% [markdown]
# ## From a value and a prox
#
# A function with a kink has no gradient there, so give its prox: the u that minimizes step · value(u) + (u − v)²/2.
# This loss ignores errors up to 0.3.


# %%
def dead_zone(t):
    return np.maximum(np.abs(t) - 0.3, 0)


def dead_zone_prox(v, step):
    return v - np.sign(v) * np.clip(np.abs(v) - 0.3, 0, step)


tolerant = am.custom_atom(dead_zone, prox=dead_zone_prox, entrywise=True, finite=True)
problem = am.Problem(am.Minimize(tolerant(residual)))
problem.solve()
print(f"dead zone: slope {line.value[1]:.2f}")
print(problem.explain())

plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Make the pseudo-Huber loss √(1 + t²) − 1 from its formula, and fit the line with it.
# 2. Write the dead zone with built-in atoms. Check the prox above against `am.prox`.
#
# ## Answers

# %%
# 1. It resists the outliers better than squares do.
am.Minimize(am.elementwise("sqrt(1 + t**2) - 1")(residual)).solve()
assert abs(line.value[1] - 0.5) < abs(fits["squares"][1] - 0.5)

# 2.
t, v = am.Variable(9), np.linspace(-2, 2, 9)
assert np.allclose(am.prox(am.pos(am.abs(t) - 0.3), v, step=0.5), dead_zone_prox(v, 0.5), atol=1e-4)
