# %% [markdown]
# # Sensitivity
#
# The data of a model is seldom exact. A dual value says how the *optimum* moves with it. Here we also ask how the
# *solution* moves, for an investor who spreads a sum over five assets.

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

assets = ["cash", "bonds", "property", "shares", "ventures"]
spreads = np.array([0.01, 0.05, 0.12, 0.18, 0.35])
covariance = np.outer(spreads, spreads) * (0.3 + 0.7 * np.eye(5))

x = am.Variable(5, name="x", nonneg=True)
returns = am.Parameter(5, name="mu", value=[0.01, 0.03, 0.055, 0.08, 0.12])
gain, risk = (returns @ x).set_label("expected return"), am.quad_form(x, covariance).set_label("variance")
invested = (am.sum(x) == 1).set_label("budget")

# %% [markdown]
# ## The trade-off
#
# `tradeoff` minimizes the variance less a weight times the return, for weights that it spreads along the curve. No
# portfolio lies above that curve.

# %%
frontier = am.tradeoff(risk, am.Maximize(gain), [invested])
assert (np.diff(frontier.first) > 0).all() and (np.diff(frontier.second) > 0).all()

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
frontier.plot(left)
right.stackplot(frontier.second, frontier[x].T, labels=assets)
right.set(xlabel="expected return", ylabel="share of the sum", xlim=frontier.second[[0, -1]], ylim=(0, 1))
right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.show()

# %% [markdown]
# ## Prices
#
# Pick one point by a limit on the variance. Its multiplier is the slope of the curve there. That of `x >= 0` says how
# much more an unused asset would have to return before it is bought.

# %%
limit = am.Parameter(name="limit", value=0.01)
cautious = (risk <= limit).set_label("risk")
problem = am.Problem(am.Maximize(gain), [invested, cautious])
problem.solve(requires_grad=True)
portfolio, report = x.value, problem.kkt()
print(dict(zip(assets, portfolio.round(3).tolist(), strict=True)))
report

# %% [markdown]
# ## From a change of the data to a change of the solution
#
# Set a Parameter's `delta`, and `derivative()` gives each variable's, to first order, by one linear system.
# Suppose that shares return a tenth of a point more.

# %%
returns.delta = np.array([0, 0, 0, 0.001, 0])
problem.derivative()
predicted, estimates = x.delta, returns.value

returns.value = estimates + returns.delta
problem.solve(tol=1e-9)
print("predicted:", predicted.round(4), "\nfound:    ", (x.value - portfolio).round(4))
assert np.allclose(predicted, x.value - portfolio, atol=5e-4)
returns.value = estimates

# %% [markdown]
# ## From a function of the solution back to all the data
#
# Which estimate does the holding of shares depend on most? Set the variables' `gradient`, and one `backward()` gives
# every Parameter's.

# %%
problem.solve(requires_grad=True)
x.gradient = np.array([0, 0, 0, 1, 0])
problem.backward()
for asset, slope in zip(assets, returns.gradient, strict=True):
    print(f"a point more return on {asset:8} moves the holding of shares by {0.01 * slope:+.3f}")
assert np.isclose(returns.gradient @ returns.delta, predicted[3])

# %% [markdown]
# ## Learning a weight by gradient descent
#
# So a solve can be one step of a longer calculation. Here the weight of a ridge penalty descends on the held-out error.

# %%
rng = np.random.default_rng(0)
data = rng.standard_normal((130, 20))
targets = data @ rng.normal(0, 0.3, 20) + rng.standard_normal(130)
w, weight = am.Variable(20, name="w"), am.Parameter(name="weight", nonneg=True, value=1.0)
ridge = am.Problem(am.Minimize(am.sum_squares(data[:30] @ w - targets[:30]) + weight * am.sum_squares(w)))
held_out = am.sum_squares(data[30:] @ w - targets[30:]) / 100

errors = []
for _ in range(15):
    ridge.solve(requires_grad=True)
    errors.append(held_out.value)
    w.gradient = held_out.grad[w].toarray().ravel()
    ridge.backward()
    weight.value *= np.exp(-2 * weight.value * weight.gradient)  # a step in the logarithm keeps it positive
print(f"the held-out error falls from {errors[0]:.3f} to {errors[-1]:.3f}, at a weight of {weight.value:.1f}")
assert errors[-1] < 0.9 * errors[0]

# %% [markdown]
# ## Exercises
#
# 1. Get the multiplier of the risk limit from `backward()`, without looking at a dual value.
# 2. Adding the same amount to every return should move nothing. Why? Check it with `derivative()`.
# 3. The portfolio holds no cash. Predict from the report the return at which it starts to, and test that.
#
# ## Answers

# %%
# 1. The optimum is returns @ x, whose gradient in x is the returns.
x.gradient = estimates
problem.backward()
assert np.isclose(limit.gradient, report[cautious].multiplier, rtol=1e-3)

# 2. The holdings add up to 1, so the objective only gains a constant.
returns.delta = np.ones(5)
problem.derivative()
assert np.allclose(x.delta, 0, atol=1e-6)

# 3. Its return has to rise by the multiplier of its bound.
shortfall = report[x][0].multiplier[0]
for factor, bought in ((0.9, False), (1.1, True)):
    returns.value = estimates + [factor * shortfall, 0, 0, 0, 0]
    problem.solve(tol=1e-9)
    assert (x.value[0] > 1e-5) == bought
