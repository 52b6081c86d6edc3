# %% [markdown]
# # Duality and the KKT conditions
#
# A transmitter shares one unit of power among four channels. A channel with noise a and power x carries log(a + x), up
# to a constant. We guess an answer, let the optimality conditions say what is wrong with it, and then read the dual.

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

noise = np.array([0.2, 0.4, 0.7, 1.2])
a, x = am.Constant(noise, name="a"), am.Variable(4, name="x")
budget, signs = (am.sum(x) == 1).set_label("nu"), (x >= 0).set_label("lambda")
problem = am.Problem(am.Maximize(am.sum(am.log(a + x))), [budget, signs])
problem

# %% [markdown]
# ## The Lagrangian
#
# Each constraint becomes a term with a price, which takes its name from the constraint's label. The KKT conditions
# ask for four things: the Lagrangian is stationary in x, x is feasible, the price of an inequality is not negative,
# and an inequality with slack has no price.

# %%
L = problem.lagrangian()
L

# %% [markdown]
# ## Check a guess
#
# `kkt()` judges whatever values the variables and the duals hold. Equal shares are feasible, but no single price of
# power matches all four slopes 1/(a + x).

# %%
x.value = np.full(4, 0.25)
budget.dual_value, signs.dual_value = 1.3, np.zeros(4)
guess = problem.kkt()
print("what is left of the gradient:", guess.gradient[x].round(2))
assert not guess.satisfied and guess.primal == 0
guess

# %% [markdown]
# ## Solve it by hand
#
# Stationarity says 1/(a + x) = ν − λ. Where a channel gets power, λ is zero and so a + x = 1/ν: power fills the
# channels to one level, as water would. If the three quietest get power, that level is (1 + 0.2 + 0.4 + 0.7)/3.

# %%
level = (1 + noise[:3].sum()) / 3
x.value = np.maximum(level - noise, 0)
budget.dual_value, signs.dual_value = 1 / level, 1 / level - 1 / (noise + x.value)
by_hand, best = problem.kkt(), problem.objective.value
assert by_hand.satisfied and np.isclose(problem.solve(), best)
by_hand

# %% [markdown]
# ## Every price gives a bound
#
# With prices in place of the constraints, the transmitter can only do better. So the largest value of the Lagrangian,
# the dual function, is above the optimum for every ν and every λ ≥ 0. At the right prices it touches.

# %%
L.multipliers["lambda"].value = np.maximum(signs.dual_value, 0)
prices, bounds = np.linspace(0.8, 2.2, 29), []
for L.multipliers["nu"].value in prices:
    bounds.append(am.Maximize(L).solve())
assert min(bounds) >= best - 1e-6

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.bar(range(4), noise, color="0.7", label="noise")
left.bar(range(4), np.maximum(level - noise, 0), bottom=noise, label="power")
left.axhline(level, color="black", linestyle="--", label="1/ν")
left.set(title="Water filling", xlabel="channel", xticks=range(4))
left.legend()
right.plot(prices, bounds, label="dual function")
right.axhline(best, color="black", linestyle="--", label="optimum")
right.set(title="Weak and strong duality", xlabel="price of power, ν")
right.legend()
plt.show()

# %% [markdown]
# ## The dual problem
#
# It looks for the lowest of those bounds. `dual()` works out the largest value of the Lagrangian in closed form.

# %%
dual = problem.dual()
assert np.isclose(dual.solve(), best, atol=1e-5) and np.isclose(dual.var_dict["nu"].value, 1 / level, atol=1e-2)
dual

# %% [markdown]
# ## The dual of a support vector machine
#
# A loss has a multiplier too: its slope z. The dual sees the data only through X Xᵀ, which is where kernels come in.

# %%
rng = np.random.default_rng(0)
labels = np.repeat([1.0, -1.0], 20)
points = rng.standard_normal((40, 2)) + 1.2 * labels[:, None]
X, y, C = am.Constant(points, "X"), am.Constant(labels, "y"), am.Parameter(name="C", nonneg=True, value=1)
w, b = am.Variable(2, name="w"), am.Variable(name="b")
svm = am.Problem(am.Minimize(0.5 * am.sum_squares(w) + C * am.sum(am.pos(1 - am.multiply(y, X @ w + b)))))
svm_dual = svm.dual()
assert np.isclose(svm_dual.solve(), svm.solve(), rtol=1e-5)
svm_dual

# %% [markdown]
# ## Exercises
#
# 1. With two units of power, which channels are used, and what is ν? Work it out by hand, and check it with `kkt()`.
# 2. Recover the SVM's w from the dual's z. Which points have z > 0?
# 3. The lasso minimizes ½‖Xw − y‖² + C‖w‖₁. Read from its dual the least C at which w = 0 is optimal.
#
# ## Answers

# %%
# 1. The level (2 + 1.3)/3 = 1.1 is still below the noise of the last channel.
x.value = np.maximum(1.1 - noise, 0)
richer = am.Problem(problem.objective, [doubled := am.sum(x) == 2, x >= 0]).kkt()  # it finds the multipliers itself
assert richer.satisfied and np.isclose(richer[doubled].multiplier, 1 / 1.1, atol=1e-4)

# 2. Stationarity in w says w = Xᵀ(y ⊙ z). Only points on or inside the margin count: the support vectors.
z = svm_dual.var_dict["z"].value
assert np.allclose(points.T @ (labels * z), w.value, atol=1e-2)
assert (labels * (points @ w.value + b.value))[z > 1e-4].max() < 1.01

# 3. At w = 0 the slope z is the residual −y, which the dual allows once ‖Xᵀy‖∞ ≤ C.
lasso = am.Problem(am.Minimize(0.5 * am.sum_squares(X @ w - y) + C * am.norm1(w)))
print(lasso.dual())
w.value, least = np.zeros(2), np.abs(points.T @ labels).max()
for C.value, optimal in ((1.01 * least, True), (0.99 * least, False)):
    assert lasso.kkt().satisfied == optimal
