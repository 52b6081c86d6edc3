# %% [markdown]
# # Reading the split
#
# adamodel writes every model as f(x) + g(x) + h(Ax).
#
# - f is smooth, and is used through its gradient.
# - g acts on the unknowns directly, and is used through its prox: the u that minimizes γ·g(u) + ½‖u − v‖².
# - h is used through its prox too, but acts on Ax. That costs a dual variable for each row of A.
#
# `explain()` shows where each term went. We fit one noisy signal, which has four outliers, in three ways.

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

rng = np.random.default_rng(0)
truth = np.repeat([0.0, 2.0, 0.0, -1.5, 0.0], [30, 20, 30, 15, 25])
noisy = truth + 0.25 * rng.standard_normal(120)
noisy[[10, 40, 65, 105]] += [4, -4, 4, -4]

x, y = am.Variable(120, name="x"), am.Constant(noisy, name="y")

# %% [markdown]
# ## f and g
#
# The Huber loss is smooth. The 1-norm is not, but its prox is a soft threshold. With no h, the method is adaPGM.

# %%
sparse = am.Problem(am.Minimize(am.huber(x - y) + am.norm1(x)))
print(sparse.explain())
assert sparse.explain().method == "adaPGM"

# %% [markdown]
# ## A term that needs h
#
# Penalizing second differences gives a piecewise linear fit. The 1-norm now acts on a linear map of x, and has no
# simple prox as a function of x. So the map becomes A, the norm becomes h, and a primal-dual method takes over.

# %%
trend = am.Problem(am.Minimize(am.huber(x - y) + 5 * am.norm1(am.diff(x, 2))))
split = trend.explain()
print(split)
assert split.A.shape == (118, 120)

# %% [markdown]
# ## An atom inside another
#
# Here the larger of two terms is minimized, and neither a gradient nor a prox of the whole is at hand. adamodel adds
# a variable that bounds the inner atoms. The explanation lists it, and the answer comes back in your variables alone.

# %%
balanced = am.Problem(am.Minimize(am.maximum(am.norm1(x - y), 5 * am.tv(x))))
print(balanced.explain())
assert balanced.explain().added_variables

# %% [markdown]
# ## The three fits

# %%
fits = {"Few nonzeros": sparse, "Few bends": trend, "Few jumps": balanced}
_, axes = plt.subplots(3, figsize=(7, 6.5), sharex=True, layout="constrained")
for ax, (title, problem) in zip(axes, fits.items(), strict=True):
    problem.solve()
    assert problem.status == am.OPTIMAL
    ax.plot(noisy, ".", color="0.65", label="data")
    ax.plot(x.value, label="fit")
    ax.set(title=f"{title}, by {problem.solver_stats.solver_name}", ylabel="signal")
axes[0].legend(ncols=2)
axes[-1].set(xlabel="position")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Predict whether `sum_squares(x - y) + norm1(x)` with `x >= 0` needs an h.
# 2. `norm1(x - y) + norm1(x)` has no linear map in it. Why does it need an h all the same?
#
# ## Answers

# %%
# 1. No: the prox of the 1-norm on a box is a soft threshold and then a clip.
assert not am.Problem(am.Minimize(am.sum_squares(x - y) + am.norm1(x)), [x >= 0]).split().has_h

# 2. g holds one kink for each unknown. The other goes to h, with the identity for A.
two_kinks = am.Problem(am.Minimize(am.norm1(x - y) + am.norm1(x))).split()
assert np.allclose(two_kinks.A @ noisy, noisy)
