# %% [markdown]
# # The paper's experiments
#
# The six experiments of arXiv 2301.04431, and its plot of stepsizes. By default they run in seconds, on data that
# scikit-learn ships. For the paper's own data, name a folder of LIBSVM files, which may be compressed:
#
#     python tutorials/08_paper_experiments.py path/to/libsvm
#
# That takes minutes. The manual's page on the paper says where these curves differ from the published ones. Every
# run is in plain mode: no finish runs, so the iterations and operator calls are the methods' own.

# %%
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn import datasets

import adamodel as am

folder = Path(sys.argv[1]) if __name__ == "__main__" and sys.argv[1:] and "ipykernel" not in sys.modules else None


def libsvm(*names):
    """The data and targets of those of the named sets that the folder has."""
    paths = {name: path for name in names for path in (folder / name, folder / f"{name}.bz2") if path.is_file()}
    if not paths:
        sys.exit(f"{folder} has none of the LIBSVM files {', '.join(names)}.")
    return {name: datasets.load_svmlight_file(path) for name, path in paths.items()}


if folder:
    classification = libsvm("mushrooms", "a5a", "phishing")
    svm = libsvm("svmguide3", "mushrooms", "heart_scale")
    regression = libsvm("cpusmall_scale", "abalone", "housing_scale")
    lasso_sizes, iterations, ratios = [(100, 300, 10), (500, 1000, 100), (4000, 1000, 100)], 3000, [0.01, 0.1, 1, 10]
else:
    pixels, digits = datasets.load_digits(return_X_y=True)
    classification = svm = {"digits": (pixels[:300] / 16, digits[:300] % 2)}
    patients, progression = datasets.load_diabetes(return_X_y=True)
    regression = {"diabetes": (patients / patients.std(axis=0), progression - progression.mean())}
    lasso_sizes, iterations, ratios = [(100, 300, 10)], 300, [0.1, 1]


def experiment(title, problems, methods):
    """Compare `methods(problem)` on each problem, and draw the plots side by side."""
    figure, axes = plt.subplots(1, len(problems), figsize=(5 * len(problems), 4.5), layout="constrained", squeeze=False)
    figure.suptitle(title)
    comparisons = []
    for ax, (name, problem) in zip(axes[0], problems.items(), strict=True):
        comparisons.append(am.compare(problem, methods(problem), tol=1e-8, max_iters=iterations))
        print(f"\n{title}, {name}\n{comparisons[-1]}")
        comparisons[-1].plot(ax)
        ax.set_title(name)
    return comparisons


# %% [markdown]
# ## f + g: logistic regression, cubic regularization and the lasso
#
# The cubic term has no global Lipschitz constant, so the methods with a constant stepsize sit that one out.

# %%
ADAPTIVE = ["adaPGM", "adaPGM-MM", "PGM-ls", "aGRAAL"]


def with_bias(data, targets):
    """Dense data with a column of ones, and labels of 0 and 1."""
    data = data if isinstance(data, np.ndarray) else data.toarray()
    return np.column_stack([data, np.ones(len(data))]), 1.0 * (targets == targets.max())


def logistic_regression(D, labels):
    x = am.Variable(D.shape[1])
    return am.Problem(am.Minimize(am.sum(am.logistic_loss(D @ x, labels)) / len(D) + 0.01 * am.norm1(x)))


def cubic_regularization(D, labels):
    """A step of the cubic Newton method on the logistic loss, from zero."""
    x, Q, q = am.Variable(D.shape[1]), D.T @ D / (4 * len(D)), D.T @ (0.5 - labels) / len(D)
    return am.Problem(am.Minimize(0.5 * am.quad_form(x, am.psd_wrap(Q)) + q @ x + am.norm2(x) ** 3 / 6))


def lasso(m, n, nonzeros):
    """After Nesterov: choose the solution and its residual, and scale the columns so that they are optimal."""
    rng = np.random.default_rng(0)
    D, residual = rng.uniform(-1, 1, (m, n)), rng.uniform(0, 1, m)
    residual /= np.linalg.norm(residual)
    pull = D.T @ residual
    active = np.abs(pull) >= np.sort(np.abs(pull))[-nonzeros]
    D *= np.where(active, 1 / np.abs(pull), np.where(np.abs(pull) > 0.1, rng.uniform(0, 1, n) / np.abs(pull), 1))
    solution = active * np.sign(pull) * rng.uniform(0, 1 / np.sqrt(nonzeros), n)
    x = am.Variable(n)
    return am.Problem(am.Minimize(0.5 * am.sum_squares(D @ x - (D @ solution + residual)) + am.norm1(x)))


problems = {name: logistic_regression(*with_bias(*data)) for name, data in classification.items()}
logistic = experiment("Logistic regression", problems, lambda _: [*ADAPTIVE, "Nesterov", "PGM"])
problems = {name: cubic_regularization(*with_bias(*data)) for name, data in classification.items()}
experiment("Cubic regularization", problems, lambda _: ADAPTIVE)
problems = {f"{m} × {n}, {nonzeros} nonzeros": lasso(m, n, nonzeros) for m, n, nonzeros in lasso_sizes}
lassos = experiment("Lasso", problems, lambda _: [*ADAPTIVE, "Nesterov", "PGM"])

# %% [markdown]
# ## f + g + h∘A: the dual SVM, least absolute deviations and the square-root lasso
#
# As in the paper, a search on a grid picks the stepsize ratio t of the adaptive method and of MP-ls. An ordinary
# `solve` needs no such search, since it adapts t as it goes.


# %%
def tuned(problem, name):
    """The method with the t that leaves the least residual after a short run."""
    trials = am.compare(problem, [(name, {"t": t}) for t in ratios], tol=1e-8, max_iters=iterations // 3)
    scores = [(run.status != "optimal" and run.residual[-20:].min(), len(run.residual)) for run in trials.runs.values()]
    return name, {"t": ratios[scores.index(min(scores))]}


def dual_svm(data, targets, C=0.1):
    D, labels = with_bias(data, targets)
    signs, alpha = 2 * labels - 1, am.Variable(len(D))
    cost = 0.5 * am.sum_squares((D[:, :-1].T * signs) @ alpha) - am.sum(alpha)
    return am.Problem(am.Minimize(cost), [alpha >= 0, alpha <= C, signs @ alpha == 0])


def sparse_fit(data, targets, p):
    D = with_bias(data, targets)[0]
    x = am.Variable(D.shape[1])
    return am.Problem(am.Minimize(am.norm(D @ x - targets, p) + 10 * am.norm1(x)))


problems = {name: dual_svm(*data) for name, data in svm.items()}
svms = experiment("Dual SVM", problems, lambda problem: [tuned(problem, "adaPDM"), tuned(problem, "MP-ls"), "CV"])
for p, title in [(1, "Least absolute deviations"), (2, "Square-root lasso")]:
    problems = {name: sparse_fit(*data, p) for name, data in regression.items()}
    fits = experiment(title, problems, lambda problem: [tuned(problem, "adaPDM+"), tuned(problem, "MP-ls"), "PDHG"])

# %% [markdown]
# ## The stepsizes
#
# An adaptive stepsize climbs until the local estimates object, drops, and climbs again.

# %%
shown = {"Logistic regression": logistic[0], "Lasso": lassos[0], "Dual SVM": svms[0], "Square-root lasso": fits[-1]}
_, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
for ax, (title, comparison) in zip(axes.flat, shown.items(), strict=True):
    for label, run in comparison.runs.items():
        if label not in ("aGRAAL", "Nesterov"):
            ax.semilogy(run.stepsize[:80], label=label, linewidth=1.2)
    ax.set(title=title, xlabel="iteration", ylabel="stepsize")
    ax.legend(fontsize="small", ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.17))
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. The lasso was built around a known solution, whose residual has length 1. Check that at the answer.
# 2. An adaptive stepsize may exceed 2/L, where a constant one would diverge. Does it on the first logistic problem?
#
# ## Answers

# %%
# 1. f is half the squared residual.
built = lasso(100, 300, 10)
built.solve(tol=1e-9)
split = built.split()
assert np.isclose(split.f(split.pack({v: v.value for v in built.variables()})), 0.5, rtol=1e-3)

# 2. Yes. PGM's stepsize is 1/L.
runs = logistic[0].runs
assert runs["adaPGM"].stepsize.max() > 2 * runs["PGM"].stepsize[0]
