"""Time loops that solve one problem again and again through Parameters, beside CVXPY with OSQP's warm start.

    python benchmarks/resolves.py [--only TEXT] [--cpu]

A time covers building the model and every solve of the loop, and is the best of three runs. Both libraries see the
same data at each step, recorded from a run of Clarabel, whose optimal values are the reference for the errors.
adamodel must be within 1e-6 at every step. OSQP runs with CVXPY's settings, which ask for 1e-5.
"""

import argparse
import time
import warnings
from functools import partial

import cvxpy
import numpy as np
from scipy.linalg import expm

import adamodel


class Controller:
    """Receding-horizon control of a chain of masses and springs, under limits on force and position, with noise."""

    steps = 200

    def __init__(self, masses, horizon, in_a_loop):
        springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
        self.states, self.inputs, self.horizon, self.in_a_loop = 2 * masses, (masses + 1) // 2, horizon, in_a_loop
        rates = np.zeros((self.states + self.inputs,) * 2)
        rates[:masses, masses : self.states] = np.eye(masses)
        rates[masses : self.states] = np.hstack([springs, 0.05 * springs, np.eye(masses)[:, ::2]])
        self.A, self.B = np.hsplit(expm(0.5 * rates)[: self.states], [self.states])
        self.noise = 0.1 * np.random.default_rng(0).normal(size=(self.steps, self.states))
        self.first = [np.cos(np.arange(self.states))]

    def model(self, cp):
        start = cp.Parameter(self.states)
        x, u = cp.Variable((self.states, self.horizon + 1)), cp.Variable((self.inputs, self.horizon))
        if self.in_a_loop:
            cost, rules = 0, [x[:, 0] == start]
            for t in range(self.horizon):
                cost += cp.sum_squares(x[:, t + 1]) + 0.1 * cp.sum_squares(u[:, t])
                rules += [x[:, t + 1] == self.A @ x[:, t] + self.B @ u[:, t], cp.norm(u[:, t], "inf") <= 0.5]
        else:
            cost = cp.sum_squares(x[:, 1:]) + 0.1 * cp.sum_squares(u)
            rules = [x[:, 0] == start, x[:, 1:] == self.A @ x[:, :-1] + self.B @ u, u >= -0.5, u <= 0.5]
        return cp.Problem(cp.Minimize(cost), [*rules, x[:, 1:] >= -4, x[:, 1:] <= 4]), [start], u

    def following(self, step, data, answer):
        return [self.A @ data[0] + self.B @ answer[:, 0] + self.noise[step]]


class Backtest:
    """A long-only portfolio with factor risk and trading costs, rebalanced daily on a drifting forecast."""

    steps = 100

    def __init__(self, assets, factors):
        random = np.random.default_rng(0)
        self.loadings = 0.1 * random.normal(size=(factors, assets)) / np.sqrt(factors)
        self.own_risk = random.uniform(0.05, 0.2, assets)
        self.news = 0.01 * random.normal(size=(self.steps, assets))
        self.first = [0.03 * random.normal(size=assets), np.full(assets, 1 / assets)]

    def model(self, cp):
        assets = len(self.own_risk)
        forecast, held, w = cp.Parameter(assets), cp.Parameter(assets), cp.Variable(assets)
        risk = cp.sum_squares(self.loadings @ w) + cp.sum_squares(cp.multiply(self.own_risk, w))
        gain = forecast @ w - 10 * risk - 0.005 * cp.norm1(w - held)
        return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, w <= 0.1]), [forecast, held], w

    def following(self, step, data, answer):
        return [0.95 * data[0] + self.news[step], answer]


LOOPS = {
    "Controller, 4 states × 10": partial(Controller, 2, 10, in_a_loop=True),
    "Controller, 12 states × 30": partial(Controller, 6, 30, in_a_loop=False),
    "Backtest, 50 assets": partial(Backtest, 50, 5),
    "Backtest, 500 assets": partial(Backtest, 500, 20),
}


def solve_with(problem, parameters, data, **options):
    for parameter, value in zip(parameters, data, strict=True):
        parameter.value = value
    problem.solve(**options)
    return problem.value if problem.status == "optimal" else np.inf


def recorded(loop):
    """The data of each step in closed loop, and its optimal value."""
    (problem, parameters, decision), inputs, optima = loop.model(cvxpy), [loop.first], []
    for step in range(loop.steps):
        optima.append(solve_with(problem, parameters, inputs[-1], solver="CLARABEL"))
        inputs.append(loop.following(step, inputs[-1], decision.value))
    return inputs[:-1], np.array(optima)


def replayed(loop, library, inputs, clock, **options):
    """The seconds that the loop takes, and its values."""
    start = clock()
    problem, parameters, _ = loop.model(library)
    values = [solve_with(problem, parameters, data, **options) for data in inputs]
    return clock() - start, values


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", metavar="TEXT", help="only the loops whose name holds this")
    parser.add_argument("--cpu", action="store_true", help="count processor time, for a machine that is busy")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    clock = time.process_time if arguments.cpu else time.perf_counter
    rule, row = " ".join("=" * n for n in (28, 12, 12, 9, 9, 12)), "{:28} {:>12} {:>12} {:>9} {:>9} {:>12}".format
    print(rule, row("Loop", "ms a step", "CVXPY's", "Speed-up", "Error", "CVXPY's"), rule, sep="\n")
    inaccurate = []
    for name, make in LOOPS.items():
        if arguments.only in name:
            inputs, optima = recorded(loop := make())
            times, errors = [], []
            for library, options in ((adamodel, {}), (cvxpy, {"solver": "OSQP", "warm_start": True})):
                seconds, values = min(replayed(loop, library, inputs, clock, **options) for _ in range(3))
                times.append(1000 * seconds / loop.steps)
                errors.append(np.max(np.abs(values - optima) / (1 + np.abs(optima))))
            cells = [f"{t:.2f}" for t in times] + [f"{times[1] / times[0]:.2f}×"] + [f"{e:.0e}" for e in errors]
            print(row(name, *cells), flush=True)
            inaccurate += [] if errors[0] <= 1e-6 else [name]
    print(rule)
    if inaccurate:
        raise SystemExit(f"adamodel missed 1e-6 on: {'; '.join(inaccurate)}")


if __name__ == "__main__":
    main()
