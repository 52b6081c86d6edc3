# %% [markdown]
# # Your own method
#
# A method is a generator of iterates. adamodel gives it a model's gradient and prox, decides when it has converged, and
# counts its work. Every run here is in plain mode: no finish runs, so the counts are the methods' own.

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

rng = np.random.default_rng(0)
D = rng.standard_normal((60, 40)) * np.geomspace(1, 0.3, 40)
b = D @ rng.standard_normal(40) + 0.1 * rng.standard_normal(60)
x = am.Variable(40, name="x")
lasso = am.Problem(am.Minimize(0.5 * am.sum_squares(D @ x - b) + 0.1 * am.norm1(x)))

# %% [markdown]
# ## The parts of a model
#
# `split()` gives f and g as functions of a plain array. A solution is a point that a gradient step on f, followed by
# a prox of g, leaves where it is.

# %%
split = lasso.split()
lasso.solve(tol=1e-10)
solution, step = split.pack({x: x.value}), 1 / split.f.lipschitz
assert np.allclose(split.g.prox(solution - step * split.f.gradient(solution), step), solution, atol=1e-6)
split

# %% [markdown]
# ## Repeat that step
#
# This is ISTA. Registered, it works wherever a method's name does.


# %%
def plain_steps(split, x):
    step = 1 / split.f.lipschitz
    while True:
        x = split.g.prox(x - step * split.f.gradient(x), step)
        yield x


am.register_method("plain steps", plain_steps)
lasso.solve("plain steps")
stats = lasso.solver_stats
print(f"{lasso.status} after {stats.num_iters} iterations, with finish: {stats.finish}")
assert lasso.status == am.OPTIMAL and stats.finish is None

# %% [markdown]
# ## Add momentum, and drop it when it points uphill
#
# FISTA steps from a point ahead of the iterate. It overshoots, which shows as ripples. A restart removes them.


# %%
def restarted(split, x):
    step, ahead, k = 1 / split.f.lipschitz, x, 0
    while True:
        new = split.g.prox(ahead - step * split.f.gradient(ahead), step)
        k = 0 if (ahead - new) @ (new - x) > 0 else k + 1
        x, ahead = new, new + k / (k + 3) * (new - x)
        yield x


am.register_method("restarted", restarted)
race = am.compare(lasso, ["plain steps", "FISTA", "restarted", "adaPGM"])
assert race.runs["restarted"].operator_calls[-1] < race.runs["FISTA"].operator_calls[-1]
race.plot()
plt.show()
race

# %% [markdown]
# ## Watch them in the plane
#
# With two unknowns, the paths can be drawn. `x0` sets the start, and `gamma0` a method's stepsize. A step near 2/L
# zigzags, and momentum carries FISTA past the optimum.

# %%
p = am.Variable(2, name="p")
valley = am.Problem(am.Minimize(am.quad_form(p - [1, 0.5], np.array([[1, 0.9], [0.9, 1]]))), [p[1] >= 0])
methods = [("ISTA", {"gamma0": 0.48}), ("FISTA", {"gamma0": 0.05}), "restarted"]
am.compare(valley, methods, x0={p: [-2, 2]}).plot_path()
plt.show()

# %% [markdown]
# ## Models with an h
#
# A constraint on A x has no simple prox in x. A primal-dual method keeps a multiplier y for it, and yields both. The
# dual values then come from your y.


# %%
def primal_dual(split, x, t=1.0):
    y, dual_step = np.zeros(split.h.size), t / split.A.norm
    step = 1 / (split.f.lipschitz + dual_step * split.A.norm**2)
    while True:
        new = split.g.prox(x - step * (split.f.gradient(x) + split.A.T @ y), step)
        x, y = new, split.h.prox_conjugate(y + dual_step * (split.A @ (2 * new - x)), dual_step)
        yield x, y


am.register_method("primal-dual", primal_dual)
limited = am.Problem(lasso.objective, [D[:3] @ x <= b[:3] - 1])
limited.solve("primal-dual", t=10, progress=False)
assert limited.status == am.OPTIMAL and limited.kkt().satisfied

# %% [markdown]
# ## Exercises
#
# 1. Give `plain_steps` an argument `gamma0`. Try steps of 1.9/L and 2.1/L.
# 2. Write a method that needs no L: halve the step until f is below its quadratic model. Run it on a sum of
#    exponentials, which has no L.
# 3. Moreau's identity splits v into its prox under a norm and its projection on the dual ball. Check it for the 1-norm
#    with `am.prox`.
#
# ## Answers


# %%
# 1. Below 2/L it converges, and above it does not.
def constant_steps(split, x, gamma0=1.0):
    while True:
        yield (x := split.g.prox(x - gamma0 * split.f.gradient(x), gamma0))


am.register_method("constant", constant_steps)
runs = am.compare(lasso, [("constant", {"gamma0": factor * step}) for factor in (1.9, 2.1)], max_iters=1000).runs
assert [run.status for run in runs.values()] == [am.OPTIMAL, am.USER_LIMIT]


# 2.
def halving(split, x):
    step = 1.0
    while True:
        value, slope = split.f(x), split.f.gradient(x)
        move = (new := split.g.prox(x - step * slope, step)) - x
        if split.f(new) > value + slope @ move + move @ move / (2 * step) + 1e-12 * abs(value):
            step /= 2
        else:
            yield (x := new)


am.register_method("halving", halving)
steep = am.Problem(am.Minimize(am.sum(am.exp(D @ x)) + am.norm1(x)))
assert np.isclose(steep.solve("halving"), steep.solve(), rtol=1e-5)

# 3.
v = 2 * rng.standard_normal(40)
assert np.allclose(am.prox(am.norm1(x), v) + am.prox(am.indicator_ball(x, 1, p="inf"), v), v)
