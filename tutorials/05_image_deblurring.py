# %% [markdown]
# # Deblurring an image without a matrix
#
# A blur is linear, but as a matrix it has a row and a column for every pixel. adamodel needs only to apply it and its
# adjoint, so a SciPy `LinearOperator` that calls the FFT is enough.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import adamodel as am

side = 48
rows, columns = np.mgrid[:side, :side] / side
truth = np.zeros((side, side))
truth[(abs(rows - 0.3) < 0.17) & (abs(columns - 0.3) < 0.17)] = 1.0
truth[np.hypot(rows - 0.66, columns - 0.7) < 0.21] = 0.6
truth[(abs(rows - 0.78) < 0.04) & (abs(columns - 0.22) < 0.14)] = 0.8

# %% [markdown]
# ## The blur
#
# A Gaussian blur multiplies each frequency by a real number, so it is its own adjoint. An operator acts on vectors,
# which here are images read row by row.

# %%
response = np.exp(-2 * (np.pi * 1.8) ** 2 * (fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2))


def blurred(pixels):
    return fft.irfft2(response * fft.rfft2(pixels.reshape(side, side)), s=(side, side)).ravel()


blur = LinearOperator((side**2, side**2), matvec=blurred, rmatvec=blurred, dtype=float)
observed = blur @ truth.ravel() + 0.02 * np.random.default_rng(0).standard_normal(side**2)

# %% [markdown]
# ## The model
#
# Inverting the blur would amplify the noise. Total variation prefers flat regions with sharp edges instead. The eye
# needs few digits, so we loosen `tol`.

# %%
image = am.Variable((side, side), name="image", bounds=[0, 1])
misfit = am.sum_squares(blur @ am.vec(image, order="C") - observed)
problem = am.Problem(am.Minimize(misfit + 0.005 * am.tv(image)))
print(problem.explain())

problem.solve(tol=1e-3)
assert problem.status == am.OPTIMAL

# %% [markdown]
# ## The result
#
# The edges come back. The bottom right pixel stays noisy: as in CVXPY, `tv` has no difference that involves it.

# %%
pictures = {"Original": truth, "Blurred and noisy": observed.reshape(side, side), "Restored": image.value}
errors = {title: np.sqrt(np.mean((picture - truth) ** 2)) for title, picture in pictures.items()}
print(f"the RMS error falls from {errors['Blurred and noisy']:.3f} to {errors['Restored']:.3f}")
assert errors["Restored"] < 0.6 * errors["Blurred and noisy"]

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Check that the blur is its own adjoint, without forming its matrix.
# 2. Replace total variation by the sum of the squared differences of neighbours. What happens to the error?
#
# ## Answers

# %%
# 1. Two random vectors are enough.
u, v = np.random.default_rng(1).standard_normal((2, side**2))
assert np.isclose(blurred(u) @ v, u @ blurred(v))

# 2. It grows. A square makes one large jump dearer than many small ones, so the edges stay soft.
roughness = am.sum_squares(am.diff(image, axis=0)) + am.sum_squares(am.diff(image, axis=1))
am.Minimize(misfit + 0.01 * roughness).solve(tol=1e-3)
assert np.sqrt(np.mean((image.value - truth) ** 2)) > errors["Restored"]
