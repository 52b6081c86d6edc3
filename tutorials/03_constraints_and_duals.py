# %% [markdown]
# # Constraints and duals
#
# A workshop makes tables and shelves from wood, labour and varnish. How many of each should it make, and what would
# more of each resource be worth?

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

made = am.Variable(2, name="made", nonneg=True)  # tables, shelves
hours = am.Parameter(name="hours", value=100)
limits = {
    "wood": [4, 1] @ made <= 120,
    "labour": [2, 2] @ made <= hours,
    "varnish": [1, 2] @ made <= 90,
}
constraints = [limit.set_label(name) for name, limit in limits.items()]
problem = am.Problem(am.Maximize([50, 20] @ made), constraints)
profit = problem.solve()
print(f"make {made.value[0]:.1f} tables and {made.value[1]:.1f} shelves, for a profit of {profit:.2f}")

# %% [markdown]
# ## A dual value is a price
#
# It is what one more unit on the right-hand side would add to the profit. Varnish is left over, so its price is zero.

# %%
for name, limit in limits.items():
    print(f"{name:8} is worth {limit.dual_value:5.2f} a unit")

price = limits["labour"].dual_value
hours.value = 101
gain = problem.solve() - profit
print(f"one more hour adds {gain:.2f}")
assert np.isclose(gain, price, atol=0.01)

# %% [markdown]
# ## The price is a slope
#
# It holds only until another constraint takes over. With enough hours, wood and varnish run out, and labour is free.

# %%
budgets, profits, prices = np.arange(2.5, 140, 2), [], []
for hours.value in budgets:
    profits.append(problem.solve())
    prices.append(limits["labour"].dual_value)

_, (top, bottom) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
top.plot(budgets, profits)
top.set(title="The dual value is the slope of the best profit", ylabel="best profit")
bottom.step(budgets, prices, where="mid")
bottom.set(xlabel="hours of labour", ylabel="dual value of labour")
plt.show()

# %% [markdown]
# ## When nothing meets the constraints
#
# An order for 40 tables needs more wood than there is. That is a status, not an exception, and the message names the
# constraints that conflict.

# %%
order = (made[0] >= 40).set_label("order")
impossible = am.Problem(problem.objective, [*constraints, order])
impossible.solve()
print(impossible.status, impossible.message, sep="\n")
assert impossible.status == am.INFEASIBLE and "wood" in impossible.message and made.value is None

# %% [markdown]
# ## Exercises
#
# 1. With 100 hours, value all the resources at their prices. What do you get?
# 2. From how many hours on is labour free? Find it with one solve.
#
# ## Answers

# %%
# 1. The profit. That is strong duality.
hours.value = 100
problem.solve()
assert np.isclose(np.dot([120, 100, 90], [limit.dual_value for limit in constraints]), profit, rtol=1e-4)

# 2. Leave the limit out, and see how much labour the best plan takes: 780/7, or about 111.4 hours.
am.Problem(problem.objective, [limits["wood"], limits["varnish"]]).solve()
assert np.isclose(2 * made.value.sum(), 780 / 7, rtol=1e-4)
