# %% [markdown]
# # A regularization path
#
# The lasso trades fit against the 1-norm of the coefficients. To choose the weight between them, we solve for many
# weights. With the weight as a `Parameter`, the model is analysed once, and each solve starts from the last answer.

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

rng = np.random.default_rng(0)
truth = np.zeros(200)
truth[:6] = [3, -2.5, 2, -1.5, 1, 0.7]
data = rng.standard_normal((300, 200))
targets = data @ truth + rng.standard_normal(300)
A, b, held_A, held_b = data[:100], targets[:100], data[100:], targets[100:]

x = am.Variable(200, name="x")
weight = am.Parameter(nonneg=True, name="weight")  # without its sign, the penalty would not be known to be convex
problem = am.Problem(am.Minimize(0.5 * am.sum_squares(A @ x - b) + weight * am.norm1(x)))

# %% [markdown]
# ## Follow the path
#
# Above ‖Aᵀb‖∞ the answer is zero, so we start there and go down. An expression need not be part of the problem to
# have a value.

# %%
held_out_error = am.mean(am.square(held_A @ x - held_b))
weights = np.abs(A.T @ b).max() * np.geomspace(1, 0.005, 50)
path, errors = [], []
for weight.value in weights:
    problem.solve()
    assert problem.status == am.OPTIMAL
    path.append(x.value)
    errors.append(held_out_error.value)

path, best = np.array(path), np.argmin(errors)
print(f"the best weight is {weights[best]:.1f}, with {np.count_nonzero(path[best])} of 200 coefficients in use")
assert path[best, :6].all()

# %% [markdown]
# ## Look at it
#
# The weight falls from left to right. The six true coefficients enter first, and then the model starts to fit noise.

# %%
_, (top, bottom) = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")
noise_lines = top.semilogx(weights, path[:, 6:], color="0.7", linewidth=0.7)
true_lines = top.semilogx(weights, path[:, :6], color="C0")
top.set(title="The lasso path", ylabel="coefficient")
bottom.loglog(weights, errors)
bottom.set(xlabel="weight of the 1-norm", ylabel="held-out mean squared error", xlim=weights[[0, -1]])
bottom.set_yticks([1, 2, 5, 10, 20], labels=[1, 2, 5, 10, 20])
for ax in (top, bottom):
    chosen = ax.axvline(weights[best], color="black", linestyle="--")
bottom.legend(
    [true_lines[0], noise_lines[0], chosen], ["truly nonzero", "truly zero", "best weight"], loc="upper right"
)
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Which coefficient enters first as the weight falls? Predict it from the data.
# 2. The 1-norm shrinks the coefficients that it keeps. Fit the six largest at the best weight again, without it.
#    Does the held-out error fall?
#
# ## Answers

# %%
# 1. That of the column most aligned with b.
weight.value = 0.999 * weights[0]
problem.solve()
assert np.flatnonzero(x.value).tolist() == [np.abs(A.T @ b).argmax()]

# 2. Yes.
dropped = np.argsort(np.abs(path[best]))[:-6]
am.Problem(am.Minimize(am.sum_squares(A @ x - b)), [x[dropped] == 0]).solve()
assert held_out_error.value < errors[best]
