"""Seeded random nested convex models, written once for adamodel and CVXPY alike.

`python tests/random_models.py 3000` judges that many against Clarabel and lists the misses.
"""

import sys
import warnings
from collections import Counter

import cvxpy
import numpy as np

import adamodel


class Builder:
    """Every expression is finite at the variables' `anchor`, which also meets the constraints unless made not to."""

    def __init__(self, cp, seed):
        self.cp, self.random = cp, np.random.default_rng(seed)
        self.variables = []
        for _ in range(self.random.integers(1, 3)):
            size, nonneg = int(self.random.integers(1, 7)), bool(self.random.random() < 0.2)
            variable = cp.Variable(size, nonneg=nonneg)
            variable.value = np.abs(self.random.normal(size=size)) if nonneg else self.random.normal(size=size)
            self.variables.append(variable)

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def affine(self, size):
        x, r = self.pick(self.variables), self.random
        if x.size >= size and r.random() < 0.4:
            return x[:size] if r.random() < 0.5 else r.uniform(0.5, 2) * x[-size:] + r.normal(size=size)
        total = r.normal(size=(size, x.size)) @ x + r.normal(size=size)
        other = self.pick(self.variables)
        return total + r.normal(size=(size, other.size)) @ other if r.random() < 0.4 else total

    def tamed(self, expression):
        """Scaled so that nesting does not blow the numbers up."""
        return expression / max(1.0, float(np.max(np.abs(expression.value))) / 2)

    def positive(self, expression):
        return expression + np.maximum(0, self.random.uniform(0.2, 1.5, expression.shape) - expression.value)

    def symmetric(self, side):
        parts = self.affine(2)
        matrices = [m + m.T for m in self.random.normal(size=(3, side, side)) / 2]
        return parts[0] * matrices[0] + parts[1] * matrices[1] + matrices[2]

    def definite(self, side):
        matrix = self.symmetric(side)
        return matrix + (0.5 - np.linalg.eigvalsh(matrix.value)[0]) * np.eye(side)

    def convex(self, size, depth):
        if depth <= 0:
            return self.affine(size)
        cp, r, width = self.cp, self.random, int(self.random.integers(2, 5))

        def inner(n=size):
            return self.convex(n, depth - 1)

        def concave(n=size):
            return self.positive(self.concave(n, depth - 1))

        def table(entries):
            return cp.reshape(entries, (size, width), order="C")

        entrywise = [
            lambda: cp.abs(self.affine(size)),
            lambda: cp.pos(inner()),
            lambda: cp.square(self.affine(size)),
            lambda: cp.square(cp.pos(inner())),
            lambda: cp.power(cp.abs(self.affine(size)), self.pick([1.5, 3, 4])),
            lambda: cp.power(self.positive(self.affine(size)), self.pick([1.5, 2.5])),
            lambda: cp.power(concave(), self.pick([-0.5, -2])),
            lambda: cp.exp(inner()),
            lambda: cp.logistic(inner()),
            lambda: cp.huber(self.affine(size), r.uniform(0.2, 2)),
            lambda: cp.huber(cp.pos(inner())),
            lambda: cp.inv_pos(concave()),
            lambda: cp.maximum(inner(), inner()),
            lambda: cp.scalene(self.affine(size), 0.3, 2.0),
            lambda: cp.rel_entr(self.positive(self.affine(size)), concave()),
            lambda: cp.kl_div(self.positive(self.affine(size)), self.positive(self.affine(size))),
            lambda: -self.concave(size, depth),
            lambda: inner() + r.uniform(0.1, 2) * inner(),
            lambda: r.random((size, width)) @ inner(width),
            lambda: cp.norm(table(self.affine(size * width)), self.pick([1, 2, "inf"]), axis=1),
            lambda: cp.max(table(inner(size * width)), axis=1),
            lambda: cp.log_sum_exp(table(inner(size * width)), axis=1),
        ]
        scalar = [
            lambda: cp.norm(self.affine(width), self.pick([1, 2, "inf", 1.5, 3])),
            lambda: cp.norm(cp.pos(inner(width)), 2),
            lambda: cp.sum_squares(self.affine(width)),
            lambda: cp.norm(self.affine(width)) ** self.pick([2, 3]),
            lambda: cp.quad_form(self.affine(width), np.cov(r.normal(size=(width, 6)))),
            lambda: cp.quad_over_lin(self.affine(width), concave(1)[0]),
            lambda: cp.sum_largest(inner(width + 1), 2),
            lambda: cp.sum(inner(width)),
            lambda: cp.tv(self.affine(width)),
            lambda: cp.lambda_max(self.symmetric(3)),
            lambda: self.pick([cp.normNuc, cp.sigma_max])(cp.reshape(self.affine(6), (2, 3), order="C")),
            lambda: cp.matrix_frac(self.affine(2), self.definite(2)),
        ]
        if size == 1 and r.random() < 0.6:
            return self.tamed(cp.reshape(self.pick(scalar)(), (1,), order="C"))
        return self.tamed(self.pick(entrywise)())

    def concave(self, size, depth):
        if depth <= 0:
            return self.affine(size)
        cp = self.cp

        def inner(n=size):
            return self.positive(self.concave(n, depth - 1))

        entrywise = [
            lambda: cp.log(inner()),
            lambda: cp.log1p(inner()),
            lambda: cp.sqrt(inner()),
            lambda: cp.power(inner(), 0.25),
            lambda: cp.entr(self.positive(self.affine(size))),
            lambda: cp.minimum(inner(), inner()),
            lambda: -self.convex(size, depth - 1),
        ]
        scalar = [
            lambda: cp.geo_mean(inner(3)),
            lambda: cp.harmonic_mean(inner(3)),
            lambda: cp.min(inner(3)),
            lambda: cp.log_det(self.definite(2)),
            lambda: cp.lambda_min(self.symmetric(2)),
        ]
        if size == 1 and self.random.random() < 0.5:
            return self.tamed(cp.reshape(self.pick(scalar)(), (1,), order="C"))
        return self.tamed(self.pick(entrywise)())

    def constraint(self):
        r, size = self.random, int(self.random.integers(1, 4))
        slack = r.uniform(0.05, 1, size) if r.random() < 0.95 else -r.uniform(1, 3, size)
        kind = r.random()
        if kind < 0.15:
            expression = self.affine(1)
            return expression == expression.value
        if kind < 0.22:
            return self.definite(3) >> 0
        left = self.convex(size, int(r.integers(0, 3)))
        right = self.concave(size, int(r.integers(0, 2))) if kind < 0.45 else 0
        return left <= right + (left - right).value + slack

    def problem(self):
        cp, r = self.cp, self.random
        cost = sum(
            r.uniform(0.2, 2) * cp.sum(self.convex(int(r.integers(1, 4)), int(r.integers(0, 4))))
            for _ in range(r.integers(1, 4))
        )
        constraints = [self.constraint() for _ in range(r.integers(0, 4))]
        for x in self.variables:  # something that grows in every direction, so that the minimum is attained
            kind = r.integers(4)
            if kind == 0:
                cost = cost + r.uniform(0.05, 1) * cp.sum_squares(x)
            else:
                constraints += [[x >= -4, x <= 4], [cp.norm(x) <= 6], [cp.norm1(x) <= 10]][kind - 1]
        for x in self.variables:
            x.value = None
        return cp.Problem(cp.Minimize(cost) if r.random() < 0.8 else cp.Maximize(-cost), constraints)


def reference(seed):
    """Clarabel's status and value, or None where it is unsure."""
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    for options in (tight, {}, {"equilibrate_enable": False}, {"max_step_fraction": 0.8}):
        problem = Builder(cvxpy, seed).problem()  # a new one, since CVXPY would keep the last attempt's settings
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver="CLARABEL", **options)
        except cvxpy.SolverError:
            continue
        if problem.status in ("optimal", "infeasible", "unbounded"):
            return problem.status, problem.solution.opt_val
    return None


def verdict(seed, problem, expected):
    """One of solved, loose and WRONG, or an honest status. CVXPY evaluates the point, which may beat Clarabel's."""
    status, optimum = expected
    if problem.status not in ("optimal", "infeasible", "unbounded"):
        return problem.status
    if problem.status != status:
        return "WRONG"
    if status != "optimal":
        return "solved"
    twin = Builder(cvxpy, seed).problem()
    for ours, theirs in zip(*(sorted(p.variables(), key=lambda v: v.id) for p in (problem, twin)), strict=True):
        theirs.save_value(ours.value)
    value = twin.objective.value
    excess = problem.objective.direction * (value - optimum)
    errors = [excess / (1 + abs(optimum)), abs(problem.value - value) / (1 + abs(optimum))]
    for rule in twin.constraints:
        errors.append(np.max(rule.violation()) / (1 + max(np.max(np.abs(side.value)) for side in rule.args)))
    error = np.nan_to_num(np.max(errors), nan=np.inf)
    return "solved" if error <= 1e-6 else "loose" if error <= 1e-4 else "WRONG"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = Counter()
    for seed in range(int(sys.argv[1])):
        if (expected := reference(seed)) is not None:
            model = Builder(adamodel, seed).problem()
            model.solve(time_limit=10)
            counts[word := verdict(seed, model, expected)] += 1
            if word != "solved":
                print(seed, word, model.value, expected)
    print(dict(counts))
