# %% [markdown]
# # Why adaptive stepsizes work
#
# The proximal gradient method (PGM) steps by 1/L, where L bounds the curvature of f *everywhere*. adaPGM looks at
# how much the gradient changed along its last step, and so sees only the curvature that it meets. That costs no extra
# gradient and no linesearch. We watch both on a sparse logistic regression.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import adamodel as am

data, labels = load_breast_cancer(return_X_y=True)
data = (data - data.mean(axis=0)) / data.std(axis=0)
samples, features = data.shape

x = am.Variable(features)
problem = am.Problem(am.Minimize(am.sum(am.logistic_loss(data @ x, labels)) / samples + 0.01 * am.norm1(x)))

# %% [markdown]
# ## The global bound is far too careful
#
# The logistic loss is most curved where a sample is on the boundary, as all are at x = 0. At the solution most are
# far from it. On the few features that the solution uses, the curvature is lower still.

# %%
problem.solve()
chances = expit(data @ x.value)
used = data[:, x.value != 0]
global_L = np.linalg.norm(data, 2) ** 2 / (4 * samples)
local_L = np.linalg.norm(used.T * (chances * (1 - chances)) @ used, 2) / samples
print(f"curvature: at most {global_L:.2f} anywhere, {local_L:.2f} at the solution")

# %% [markdown]
# ## What that is worth
#
# `compare` runs each method as the paper prints it, with no finish, and counts products with the data. So every count
# here is the method's own; an ordinary `solve` may hand over to a finish much sooner. PGM-ls also finds long steps,
# but by trial and error, and pays for each trial.

# %%
comparison = am.compare(problem, ["adaPGM", "PGM-ls", "Nesterov", "PGM"], max_iters=600)
print(comparison)
comparison.plot()

# %% [markdown]
# ## The stepsizes
#
# They never fall below 1/(2L). They swing around the inverse of the *local* curvature, at times far above the 2/L at
# which a constant step would diverge. A long step makes headway in the flat directions and stirs up the steep ones;
# the gradient then changes fast, and a few short steps calm them again.

# %%
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.semilogy(comparison.runs["adaPGM"].stepsize[:120], ".-", label="adaPGM")
ax.axhline(1 / local_L, color="C1", label="1 / curvature at the solution")
ax.axhline(1 / global_L, color="C3", label="1/L, the step of PGM")
ax.set(xlabel="iteration", ylabel="stepsize")
ax.legend(loc=(0.55, 0.12))

# %% [markdown]
# ## A bad first stepsize is soon corrected
#
# A small one grows by a factor of at least √2 an iteration, and a large one is cut back. Too large is the worse
# mistake: the first step has by then thrown x far away, and where the loss flattens out, as here, the way back can be
# very long. Without `gamma0`, a trial step picks it.

# %%
starts = [("adaPGM", {"gamma0": gamma0}) for gamma0 in (1e-10, 1e-5, 1e3)]
recovery = am.compare(problem, ["adaPGM", *starts], max_iters=100)

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for label, run in recovery.runs.items():
    ax.semilogy(run.stepsize, label=label)
ax.set(xlabel="iteration", ylabel="stepsize")
ax.legend()

# %% [markdown]
# ## When there is no L at all
#
# The curvature of exp has no bound, so in a Poisson regression PGM has no safe stepsize. adaPGM never needed one.

# %%
rng = np.random.default_rng(0)
exposure = rng.standard_normal((200, features))
counts = rng.poisson(np.exp(exposure[:, 0] - exposure[:, 1]))
poisson = am.Problem(am.Minimize(am.sum(am.exp(exposure @ x)) - counts @ (exposure @ x) + 20 * am.norm1(x)))
try:
    poisson.solve("PGM")
except am.SolverError as error:
    print(error)
print(am.compare(poisson, ["adaPGM", "PGM-ls", "aGRAAL"]))
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Check on the run above that adaPGM's stepsize never falls below 1/(2L).
# 2. Multiply the whole objective by 100. What happens to the stepsizes, and to the number of iterations?
#
# ## Answers

# %%
# 1.
run = comparison.runs["adaPGM"]
assert run.stepsize.min() >= 1 / (2 * global_L)

# 2. The stepsizes shrink a hundredfold, and the iterates stay as they were: the method has no unit of its own.
first = am.compare(problem, ["adaPGM"], gamma0=1.0, max_iters=20).runs["adaPGM"]
second = am.compare(am.Problem(100 * problem.objective), ["adaPGM"], gamma0=0.01, max_iters=20).runs["adaPGM"]
assert np.allclose(100 * second.stepsize, first.stepsize) and np.allclose(second.objective, 100 * first.objective)
