# %% [markdown]
# # Geometric programming
#
# Sizes in engineering multiply. We want the box of the largest volume, with limits on the area of its walls and of its
# floor, and on its proportions.

# %%
import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

h, w, d = (am.Variable(name=name, pos=True) for name in "hwd")
wall_area, floor_area = (
    am.Parameter(name="A_wall", pos=True, value=100),
    am.Parameter(name="A_floor", pos=True, value=10),
)
walls = (2 * (h * w + h * d) <= wall_area).set_label("walls")
floor = (w * d <= floor_area).set_label("floor")
upright = (h / w <= 2).set_label("upright")
problem = am.Problem(am.Maximize(h * w * d), [walls, floor, upright, (d / w <= 2).set_label("depth")])
problem

# %% [markdown]
# ## It is convex in the logarithms
#
# A product of variables fails the usual rules. But a *monomial*, a product of powers with a positive coefficient, is
# affine in the logarithms of the variables. A *posynomial*, a sum of monomials, has a convex logarithm there. So we
# may maximize a monomial and bound posynomials from above. `gp=True` makes that change, and undoes it.

# %%
assert not problem.is_dcp() and problem.is_dgp()
volume = problem.solve(gp=True)
print(f"height {h.value:.2f}, width {w.value:.2f}, depth {d.value:.2f}: volume {volume:.2f}")
print(str(problem.explain()).split("\n\n")[0])

# %% [markdown]
# ## Prices are in percent
#
# A multiplier relates the logarithm of the optimum to that of a limit, so it has no unit.

# %%
report = problem.kkt()
assert report.satisfied
report

# %%
price = walls.dual_value
wall_area.value = 101
print(f"1% more wall gives {100 * (problem.solve(gp=True) / volume - 1):.3f}% more volume; the price was {price:.3f}")
assert np.isclose(np.log(problem.value / volume) / np.log(1.01), price, atol=0.01)

# %% [markdown]
# ## The price is a slope on logarithmic axes
#
# With little floor, the volume grows in proportion to it. With plenty, the walls make the box flat, and the slope
# falls to 1/2.

# %%
floors = np.geomspace(1, 1000, 25)
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for wall_area.value in (1000, 100):
    volumes = []
    for floor_area.value in floors:
        volumes.append(problem.solve(gp=True))
    ax.loglog(floors, volumes, label=f"wall area {wall_area.value:g}")
    assert np.allclose((np.diff(np.log(volumes)) / np.diff(np.log(floors)))[[0, -1]], [1, 0.5], atol=0.15)
ax.set(xlabel="floor area", ylabel="largest volume")
ax.legend()
plt.show()
floor_area.value = 10

# %% [markdown]
# ## What the rules refuse
#
# A difference is no posynomial, and a posynomial cannot be bounded from below.

# %%
try:
    am.Problem(am.Minimize(h * w), [h + w >= 1]).solve(gp=True)
except am.DGPError as error:
    print(error)

# %% [markdown]
# ## Exercises
#
# 1. Doubling every length multiplies areas by 4 and the volume by 8. What does that say of the two areas' prices?
# 2. Find the closed can of volume 1 with the least surface. What is its height over its radius?
# 3. `h - w >= 1` is not allowed as it stands. Rewrite it so that it is, and add it to the box.
#
# ## Answers

# %%
# 1. They add up to 3/2.
problem.solve(gp=True)
assert np.isclose(walls.dual_value + floor.dual_value, 1.5, atol=1e-3)

# 2. It is as high as it is wide.
r = am.Variable(name="r", pos=True)
am.Problem(am.Minimize(2 * np.pi * r * (r + h)), [np.pi * r**2 * h >= 1]).solve(gp=True)
assert np.isclose(h.value / r.value, 2, atol=0.02)

# 3. Move the difference over, so that a posynomial is below a monomial.
am.Problem(problem.objective, [*problem.constraints, w + 1 <= h]).solve(gp=True)
assert h.value - w.value >= 1 - 1e-4
