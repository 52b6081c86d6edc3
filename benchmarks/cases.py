"""The benchmark's models. `model(cp)` runs on adamodel and on CVXPY; `specialist(tol)` gives the variable's value."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.special import expit
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC


class Case(NamedTuple):
    model: Callable  # library -> (variable, objective, constraints)
    specialist_name: str = ""
    specialist: Callable | None = None


def features(random, rows, columns, correlation=0.3):
    return random.standard_normal((rows, columns)) + correlation * random.standard_normal((rows, 1))


def responses(random, data, nonzeros):
    return data[:, :nonzeros] @ random.standard_normal(nonzeros) + random.standard_normal(data.shape[0])


def classes(random, data, nonzeros):
    return np.where(random.random(data.shape[0]) < expit(responses(random, data, nonzeros)), 1.0, -1.0)


def l1_logistic(data, labels):
    weight = 0.02 * np.abs(data.T @ labels).max()

    def model(cp):
        w = cp.Variable(data.shape[1])
        return w, cp.Minimize(cp.sum(cp.logistic(cp.multiply(-labels, data @ w))) + weight * cp.norm1(w)), []

    def liblinear(tol):
        settings = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        return LogisticRegression(C=1 / weight, tol=tol, **settings).fit(data, labels).coef_[0]

    return Case(model, "liblinear", liblinear)


def svm_dual(data, labels):
    data = data.toarray() if sp.issparse(data) else data
    signed = data.T * labels

    def model(cp):
        alpha = cp.Variable(len(labels))
        margin = cp.sum(alpha) - cp.sum_squares(signed @ alpha) / 2
        return alpha, cp.Maximize(margin), [alpha >= 0, alpha <= 0.1, labels @ alpha == 0]

    def libsvm(tol):
        machine, alpha = SVC(C=0.1, kernel="linear", tol=tol).fit(data, labels), np.zeros(len(labels))
        alpha[machine.support_] = np.abs(machine.dual_coef_[0])
        return alpha

    return Case(model, "libsvm", libsvm)


def lasso(data, target):
    weight = 0.03 * np.abs(data.T @ target).max()

    def model(cp):
        w = cp.Variable(data.shape[1])
        return w, cp.Minimize(cp.sum_squares(data @ w - target) / 2 + weight * cp.norm1(w)), []

    def skglm(tol):
        from skglm import Lasso

        return Lasso(alpha=weight / len(target), tol=tol, fit_intercept=False).fit(data, target).coef_

    return Case(model, "skglm", skglm)


def nonnegative_fit(data, target):
    def model(cp):
        w = cp.Variable(data.shape[1])
        return w, cp.Minimize(cp.sum_squares(data @ w - target)), [w >= 0]

    return Case(model, "SciPy nnls", lambda tol: scipy.optimize.nnls(data, target)[0])


def robust_fit(data, target, loss):
    def model(cp):
        w = cp.Variable(data.shape[1])
        return w, cp.Minimize(cp.sum(getattr(cp, loss)(data @ w - target))), []

    return Case(model)


def denoising(signal, roughness):
    def model(cp):
        u = cp.Variable(signal.shape)
        return u, cp.Minimize(cp.sum_squares(u - signal) + roughness(cp, u)), []

    return Case(model)


def factor_portfolio(random, assets=2000, factors=30):
    loadings, gains = random.standard_normal((factors, assets)) / 5, random.standard_normal(assets) / 10

    def model(cp):
        w = cp.Variable(assets)
        variance = cp.sum_squares(loadings @ w) + 0.2 * cp.sum_squares(w)
        return w, cp.Maximize(gains @ w - variance), [w >= 0, cp.sum(w) == 1]

    return Case(model)


def completion(random, side=60):
    truth = random.standard_normal((side, 3)) @ random.standard_normal((3, side))
    known = random.random((side, side)) < 0.5

    def model(cp):
        X = cp.Variable((side, side))
        return X, cp.Minimize(cp.sum_squares(X[known] - truth[known]) + 3 * cp.normNuc(X)), []

    return Case(model)


def max_cut(random, nodes=50):
    edges = np.triu(random.random((nodes, nodes)) < 0.2, 1).astype(float)

    def model(cp):
        X = cp.Variable((nodes, nodes), PSD=True)
        return X, cp.Minimize(cp.trace((edges + edges.T) @ X)), [cp.diag(X) == 1]

    return Case(model)


def network_flow(random, nodes=500, arcs=4000):
    ends = random.integers(nodes, size=(2, arcs))
    places = ends.ravel(), np.tile(np.arange(arcs), 2)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], arcs), places), shape=(nodes, arcs))
    supply, prices = incidence @ random.random(arcs), random.random(arcs)

    def model(cp):
        flow = cp.Variable(arcs)
        return flow, cp.Minimize(prices @ flow), [incidence @ flow == supply, flow >= 0, flow <= 2]

    return Case(model)


def storage(random, hours=1000):
    prices = 2 + np.sin(np.arange(hours) / 4) + random.random(hours)

    def model(cp):
        bought = cp.Variable(hours)
        level = cp.cumsum(bought)
        cost = prices @ bought + 0.01 * cp.sum_squares(bought)
        return bought, cp.Minimize(cost), [level >= 0, level <= 20, cp.abs(bought) <= 1]

    return Case(model)


def small_program(random):
    rows, prices = random.standard_normal((20, 5)), random.standard_normal(5)

    def model(cp):
        x = cp.Variable(5)
        return x, cp.Minimize(prices @ x), [rows @ x <= 1, cp.norm(x) <= 2]

    return Case(model)


def stock_returns(random, days=1000, assets=20):
    return 5e-4 + 0.01 * features(random, days, assets, 0.7) * random.uniform(0.5, 2, assets)


def tail_risk(random, of_drawdowns):
    """The mean of the worst 5% of daily losses, or of the falls from the last peak, with slacks written out."""
    returns = stock_returns(random)
    days, assets = returns.shape

    def model(cp):
        # One variable, so that the answer can be checked from it alone.
        whole = cp.Variable(assets + 1 + days * (1 + of_drawdowns))
        weights, level, excess = whole[:assets], whole[assets], whole[assets + 1 : assets + 1 + days]
        rules, losses = [weights >= 0, cp.sum(weights) == 1, excess >= 0], -returns @ weights
        if of_drawdowns:
            falls = whole[-days:]
            rules += [falls >= 0, falls >= cp.hstack([0, falls[:-1]]) + losses]
            losses = falls
        return whole, cp.Minimize(level + cp.sum(excess) / (0.05 * days)), [*rules, excess >= losses - level]

    return Case(model)


def trajectory(random, steps=80):
    """The least fuel that brings a craft to rest at the origin. A row holds position, velocity and thrust."""
    start = np.append(random.uniform(20, 40, 3), random.normal(size=3))

    def model(cp):
        path = cp.Variable((steps, 9))
        position, velocity, thrust = path[:, :3], path[:, 3:6], path[:, 6:]
        push = cp.norm(thrust, 2, axis=1)
        rules = [path[0, :6] == start, path[-1, :6] == 0, push <= 0.2]
        rules += [cp.diff(position) == velocity[:-1], cp.diff(velocity) == thrust[:-1]]
        return path, cp.Minimize(cp.sum(push)), rules

    return Case(model)


def geometric_program(random, size=40, count=30):
    """In its convex form: sums of eight exponentials, each of a few unknowns."""
    powers = random.normal(size=(count + 1, 8, size)) * (random.random((count + 1, 8, size)) < 0.15)

    def model(cp):
        x = cp.Variable(size)
        rules = [cp.log_sum_exp(rows @ x) <= 2.5 for rows in powers[1:]]
        return x, cp.Minimize(cp.log_sum_exp(powers[0] @ x)), [*rules, cp.abs(x) <= 3]

    return Case(model)


def sparse_matrix_inequality(random, side=150):
    joined = np.triu(random.random((side, side)) < 1 / side, 1) | np.eye(side, k=1, dtype=bool)
    links = joined * random.normal(size=(side, side))

    def model(cp):
        shifts = cp.Variable(side)
        return shifts, cp.Minimize(cp.sum(shifts)), [cp.diag(shifts) + links + links.T >> 0]

    return Case(model)


def fitting():
    """A loss and a penalty, with much data and few constraints."""
    random = np.random.default_rng(0)
    sparse = sp.random(10_000, 500, 0.03, "csr", random_state=random, data_rvs=random.standard_normal)
    wide, tall, thin = features(random, 400, 1500), features(random, 1500, 400), features(random, 4000, 30)
    steps = np.repeat(random.standard_normal(200), 250) + random.standard_normal(50_000) / 2
    picture = np.kron(random.random((4, 4)), np.ones((24, 24))) + random.standard_normal((96, 96)) / 10
    walk = random.standard_normal(3000).cumsum()
    return {
        "ℓ1 logistic, sparse 10,000 × 500": l1_logistic(sparse, classes(random, sparse, 50)),
        "lasso, 400 × 1,500": lasso(wide, responses(random, wide, 40)),
        "nonnegative fit, 1,500 × 400": nonnegative_fit(tall, responses(random, tall, 100)),
        "dual SVM, 4,000 × 30": svm_dual(thin, classes(random, thin, 10)),
        "dual SVM, 200 × 30": svm_dual(thin[:200], classes(random, thin[:200], 10)),
        "Huber fit, 4,000 × 30": robust_fit(thin, responses(random, thin, 10), "huber"),
        "absolute deviations, 4,000 × 30": robust_fit(thin, responses(random, thin, 10), "abs"),
        "total variation, 50,000": denoising(steps, lambda cp, u: 5 * cp.tv(u)),
        "total variation, 96 × 96": denoising(picture, lambda cp, u: 0.2 * cp.tv(u)),
        "trend filter, 3,000": denoising(walk, lambda cp, u: 100 * cp.norm1(cp.diff(u, 2))),
        "portfolio, 2,000 assets": factor_portfolio(random),
        "matrix completion, 60 × 60": completion(random),
    }


def constrained():
    """Many constraints or cones that are nearly active."""
    random = np.random.default_rng(1)
    return {
        "max-cut bound, 50 nodes": max_cut(random),
        "sparse matrix inequality, 150": sparse_matrix_inequality(random),
        "network flow, 4,000 arcs": network_flow(random),
        "storage, 1,000 periods": storage(random),
        "CVaR portfolio, 1,000 days": tail_risk(random, of_drawdowns=False),
        "drawdown portfolio, 1,000 days": tail_risk(random, of_drawdowns=True),
        "trajectory, 80 steps": trajectory(random),
        "geometric program, 30 constraints": geometric_program(random),
        "cone program, 5 unknowns": small_program(random),
    }


def from_folder(folder):
    """Files with two distinct labels are classified; the others are regressed."""
    cases = {}
    for path in sorted(Path(folder).iterdir()):
        data, target = load_svmlight_file(str(path))
        data.indices, data.indptr = data.indices.astype(np.int32), data.indptr.astype(np.int32)
        data = data.toarray() if data.nnz > 0.3 * np.prod(data.shape) else data
        name = path.name.removesuffix(".bz2")
        if len(np.unique(target)) == 2:
            cases[f"ℓ1 logistic, {name}"] = l1_logistic(data, np.where(target > target.min(), 1.0, -1.0))
        else:
            cases[f"absolute deviations, {name}"] = robust_fit(data, target, "abs")
    return cases
