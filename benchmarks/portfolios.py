"""PyPortfolioOpt and skfolio with solver="adamodel" beside their default solvers, on each convex risk measure.

    pip install PyPortfolioOpt skfolio
    python benchmarks/portfolios.py [--only TEXT] [--days N]

The returns are those of the 20 stocks that come with skfolio. A time covers the library's whole call. The library
itself evaluates each portfolio, and ours agrees if it is no worse than the default's by more than 1e-4, relatively.
"""

import argparse
import warnings
from functools import partial
from statistics import geometric_mean
from time import perf_counter

import numpy as np
import pypfopt
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk, ObjectiveFunction
from skfolio.preprocessing import prices_to_returns

import adamodel

AGREEMENT = 1e-4
GINI_DAYS = 150  # its model has a row for each pair of days


def with_skfolio(returns, measure, goal, solver):
    """The weights, and a function that gives what the model minimizes."""
    model = MeanRisk(risk_measure=measure, objective_function=goal, **({"solver": solver} if solver else {}))
    model.fit(returns)

    def cost():
        portfolio = model.predict(returns)
        risk = getattr(portfolio, measure.value)
        if goal == ObjectiveFunction.MINIMIZE_RISK:
            return risk
        return (np.sqrt(risk) if measure.value.endswith("variance") else risk) / portfolio.mean

    return model.weights_, cost


def with_pypfopt(returns, kind, method, solver):
    mean = 252 * returns.mean()
    frontier = kind(mean, 252 * returns.cov() if kind is pypfopt.EfficientFrontier else returns, solver=solver)
    target = [float(mean.quantile(0.75))] if method == "efficient_return" else []
    getattr(frontier, method)(*target)

    def cost():
        """From the weights alone, since the library's own report trusts the solver's auxiliary variables."""
        daily = returns.to_numpy() @ frontier.weights
        if kind is pypfopt.EfficientFrontier:
            return daily.std() / (daily.mean() if method == "max_sharpe" else 1)
        if kind is pypfopt.EfficientSemivariance:
            return np.mean(np.minimum(daily, 0) ** 2)
        wealth = np.cumsum([0, *daily])
        losses = -daily if kind is pypfopt.EfficientCVaR else (np.maximum.accumulate(wealth) - wealth)[1:]
        return min(level + np.maximum(losses - level, 0).mean() / 0.05 for level in losses)

    return frontier.weights, cost


def cases(returns):
    for kind, methods in (
        (pypfopt.EfficientFrontier, ("min_volatility", "max_sharpe")),
        (pypfopt.EfficientSemivariance, ("min_semivariance",)),
        (pypfopt.EfficientCVaR, ("min_cvar",)),
        (pypfopt.EfficientCDaR, ("min_cdar",)),
    ):
        for method in (*methods, "efficient_return"):
            yield f"PyPortfolioOpt {kind.__name__}.{method}", partial(with_pypfopt, returns, kind, method)
    for measure in (measure for measure in RiskMeasure if not measure.is_annualized):
        days = returns[-GINI_DAYS:] if measure == RiskMeasure.GINI_MEAN_DIFFERENCE else returns
        for goal in (ObjectiveFunction.MINIMIZE_RISK, ObjectiveFunction.MAXIMIZE_RATIO):
            yield f"skfolio {measure.value} {goal.name.lower()}", partial(with_skfolio, days, measure, goal)


def measured(case, solver):
    """The least time of up to five runs within about a second, the cost, and the miss of the budget and the bounds."""
    times = []
    while len(times) < 5 and sum(times) < 1:
        start = perf_counter()
        try:
            weights, cost = case(solver)
        except Exception:  # each library has its own for a failed solve
            return perf_counter() - start, np.nan, np.nan
        times.append(perf_counter() - start)
    return min(times), cost(), max(abs(weights.sum() - 1), -weights.min())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="")
    parser.add_argument("--days", type=int, default=750)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    adamodel.register_with_cvxpy()
    speeds, disagreements = [], 0
    print(f"{'':62}{'default ms':>11}{'ours ms':>9}{'speed':>7}{'excess':>10}")
    for name, case in cases(prices_to_returns(load_sp500_dataset())[-args.days :]):
        if args.only not in name:
            continue
        (theirs, reference, _), (ours, cost, miss) = measured(case, None), measured(case, "adamodel")
        excess = cost / reference - 1
        agrees = miss <= 1e-5 and not excess > AGREEMENT
        disagreements += not agrees
        speeds += [] if np.isnan(reference) else [theirs / ours]
        note = "  DISAGREES" if not agrees else "  the default solver failed" * bool(np.isnan(reference))
        print(f"{name:62}{1e3 * theirs:11.1f}{1e3 * ours:9.1f}{theirs / ours:7.2f}{excess:10.1e}{note}", flush=True)
    print(f"{len(speeds)} compared, {disagreements} disagree, at a geometric mean of {geometric_mean(speeds):.2f}×")


if __name__ == "__main__":
    main()
