# %% [markdown]
# # A first model
#
# We learn to tell malignant tumours from benign ones, from 30 measurements. The model has three terms: a loss that
# fits the labels, a 1-norm that drops measurements of little use, and a box that lets no single one dominate.

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import adamodel as am

cancer = load_breast_cancer()
train, test, train_labels, test_labels = train_test_split(cancer.data, cancer.target, random_state=0)

# The solver does not need common units. The penalty does: it should treat the measurements alike.
center, spread = train.mean(axis=0), train.std(axis=0)
train, test = (train - center) / spread, (test - center) / spread

# %% [markdown]
# ## Write it
#
# A `Variable` is an unknown, and arithmetic on it builds an expression. `logistic_loss` has an entry for each sample,
# which the objective sums. `indicator_box` is 0 where each weight is in [−1, 1], and infinite elsewhere.

# %%
weights, offset = am.Variable(30, name="weights"), am.Variable(name="offset")
loss = am.logistic_loss(train @ weights + offset, train_labels)
problem = am.Problem(am.Minimize(loss + 5 * am.norm1(weights) + am.indicator_box(weights)))
print(problem)

# %% [markdown]
# ## Solve it
#
# There is no stepsize to choose. Afterwards, every variable and expression has a `value`.

# %%
problem.solve()
assert problem.status == am.OPTIMAL
print(f"{problem.status}: the objective is {problem.value:.3f}, of which the loss is {loss.value.sum():.3f}")

accuracy = np.mean((test @ weights.value + offset.value > 0) == test_labels)
print(f"accuracy on samples that it has not seen: {accuracy:.1%}")
assert accuracy > 0.9

# %% [markdown]
# ## Read the answer
#
# The zeros are exact, and so is the box. There is no threshold to pick.

# %%
used = np.flatnonzero(weights.value)
used = used[np.argsort(np.abs(weights.value[used]))]
print(f"{len(used)} of 30 weights are not zero, and {np.sum(np.abs(weights.value) == 1)} are on the box")

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.barh(cancer.feature_names[used], weights.value[used])
ax.axvline(-1, color="black", linestyle="--", label="edge of the box")
ax.set(title="The measurements that the model keeps", xlabel="weight (negative points to malignant)")
ax.legend(loc="lower left", bbox_to_anchor=(0.07, 0))
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Raise the weight of the 1-norm from 5 to 30. What happens to the number of measurements in use?
# 2. Write the box as a constraint instead of a term. Is the optimum the same?
#
# ## Answers

# %%
# 1. It falls.
am.Minimize(loss + 30 * am.norm1(weights) + am.indicator_box(weights)).solve()
assert np.count_nonzero(weights.value) < len(used)

# 2. Yes, and the constraint has a dual value too.
boxed = am.Problem(am.Minimize(loss + 5 * am.norm1(weights)), [am.abs(weights) <= 1])
assert np.isclose(boxed.solve(), problem.value, rtol=1e-5)
