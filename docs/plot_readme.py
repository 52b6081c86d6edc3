"""Draws the README's plot. Run it from the root of the clone: python docs/plot_readme.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import adamodel as am

rng = np.random.default_rng(0)
features = rng.standard_normal((500, 100)) + 0.5 * rng.standard_normal((500, 1))
labels = np.sign(features[:, :10] @ rng.standard_normal(10) + 0.5 * rng.standard_normal(500))
D = -labels[:, None] * features

x = am.Variable(100)
problem = am.Problem(am.Minimize(am.logistic(D @ x) + am.norm1(x) + am.indicator_box(x)))
comparison = am.compare(problem, ["adaPGM", "PGM-ls", "Nesterov", "PGM"], tol=1e-8)

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
comparison.plot(ax)
ax.set(title="Sparse logistic regression in a box, 500 × 100", ylabel="cost above the minimum")
ax.legend(loc="upper right")
figure.savefig(Path(__file__).with_name("readme.png"), dpi=100)
