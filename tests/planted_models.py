"""Seeded random models with a planted optimum, ray or certificate, at condition numbers up to 1e10.

`python tests/planted_models.py 3000` judges that many and lists the misses. A second number is the first seed.

The data are small integers and powers of two, so no rounding enters them and the planted answer is exact.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

import adamodel as am

KINDS = ("linear", "quadratic", "second-order", "exponential", "semidefinite")
ANSWERS = ("optimal", "infeasible", "optimal", "unbounded")
DISTORTIONS = ("units", "dependent columns", "cancelling columns")
LARGEST_POWER = 33  # of two, which is 8.6e9
TOL = 1e-6
AXES = np.array([[1.0, 2, 2], [2, 1, -2], [2, -2, 1]])  # orthogonal, and of length 3


@dataclass(frozen=True)
class Planted:
    """Minimize weight · ½‖Fx − d‖² + c·x + constant, where each block of rows of Ax + b lies in its cone.

    If `status` is optimal, x and z are a minimizer and its multipliers.
    """

    blocks: list
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    F: np.ndarray
    d: np.ndarray
    x: np.ndarray
    z: np.ndarray
    status: str
    optimum: float
    constant: float = 0.0
    weight: float = 1.0
    reach: float = np.inf  # a bound on |x| that does not bind

    def problem(self):
        x = am.Variable(len(self.c))
        cost = self.c @ x + self.constant
        if len(self.d):
            cost = cost + 0.5 * self.weight * am.sum_squares(self.F @ x - self.d)
        constraints = [_member(cone, self.A[rows] @ x + self.b[rows]) for cone, rows in self.blocks]
        return am.Problem(am.Minimize(cost), constraints + ([x <= self.reach] if self.reach < np.inf else []))

    def rounding(self):
        """How far the optimum moves if each datum moves by a few units in its last place."""
        x, residual = np.abs(self.x), np.abs(self.F @ self.x - self.d)
        terms = np.abs(self.z) @ (np.abs(self.A) @ x + np.abs(self.b)) + np.abs(self.c) @ x + abs(self.constant)
        return 1e-15 * (terms + self.weight * residual @ (np.abs(self.F) @ x + np.abs(self.d)))

    def in_columns(self, change, inverse):
        return replace(self, A=self.A @ change, F=self.F @ change, c=self.c @ change, x=inverse @ self.x)

    def in_column_units(self, units):
        return self.in_columns(np.diag(units), np.diag(1 / units))

    def in_row_units(self, units):
        """A cone takes one unit for all its rows, except that a matrix takes one for each of its own rows."""
        units = units.copy()
        for cone, rows in self.blocks:
            if cone == "semidefinite":
                roots = 2.0 ** np.round(np.log2(units[rows][:3]) / 2)
                units[rows] = np.outer(roots, roots).ravel()
            elif cone not in ("nonnegative", "zero"):
                units[rows] = units[rows][0]
        return replace(self, A=units[:, None] * self.A, b=units * self.b, z=self.z / units)

    def in_cost_unit(self, unit):
        scaled = {name: unit * getattr(self, name) for name in ("c", "z", "optimum", "constant", "weight")}
        return replace(self, **scaled)

    def shifted(self, origin):
        moved = {"b": self.b + self.A @ origin, "d": self.d - self.F @ origin, "x": self.x - origin}
        return replace(self, constant=self.constant + self.c @ origin, **moved)

    def plus(self, constant):
        return replace(self, constant=self.constant + constant, optimum=self.optimum + constant)


def _member(cone, s):
    if cone == "second-order":
        return am.norm(s[1:]) <= s[0]
    if cone == "exponential":
        return am.ExpCone(s[0], s[1], s[2])
    if cone == "semidefinite":
        return am.reshape(s, (3, 3), order="C") >> 0
    return s == 0 if cone == "zero" else s >= 0


def _pairs(cone, random):
    """Members of the cone and of its dual: two that are orthogonal, and two well inside."""
    first, second = random.integers(1, 4, 2).astype(float)
    axes = AXES[random.permutation(3)] * random.choice([-1, 1], 3)
    if cone == "zero":
        return np.zeros(1), np.array([first]), np.zeros(1), np.array([-second])
    if cone == "nonnegative":
        sizes, active = random.integers(1, 5, (2, 7)).astype(float), random.random(7) < 0.5
        return sizes[0] * ~active, sizes[1] * active, sizes[0], np.append(1.0, sizes[1, 1:])
    if cone == "second-order":
        return first * np.append(3, axes[0]), second * np.append(3, -axes[0]), *np.column_stack(([5, 4], axes[1:]))
    if cone == "exponential":
        return first * np.array([0, 1, 1]), second * np.array([-1, -1, 1]), np.array([1.0, 1, 4]), np.array([-1, 1, 2])
    squares = np.array([np.outer(axis, axis).ravel() for axis in axes])
    return first * squares[0] + (second > 1) * squares[2], squares[1], [1, 2, 1] @ squares, [1, 1, 2] @ squares


def plant(kind, status, random):
    """A well-conditioned model."""

    def integers(*shape):
        return random.integers(-4, 5, shape).astype(float)

    size = int(random.integers(3, 8))
    cones = ["nonnegative"] + ["zero"] * random.integers(2) + [kind] * (kind in KINDS[2:]) * random.integers(1, 3)
    pairs = [_pairs(cone, random) for cone in cones]
    ends = np.cumsum([len(pair[0]) for pair in pairs])
    blocks = [(cone, slice(end - len(pair[0]), end)) for cone, pair, end in zip(cones, pairs, ends, strict=True)]
    s, z, inner_s, inner_z = (np.concatenate(part).astype(float) for part in zip(*pairs, strict=True))
    A, F, x = (
        integers(len(s), size),
        integers(random.integers(1, size + 2) * (kind == "quadratic"), size),
        integers(size),
    )
    for cone, rows in blocks:
        if cone == "semidefinite":
            A[rows] = A[rows][[0, 1, 2, 1, 4, 5, 2, 5, 8]]
    if random.random() < 0.5:  # some rows are bounds
        A[1:4] = np.eye(size)[:3]
    ray, residual = np.append(integers(size - 1), 1.0), integers(len(F))
    if status == "infeasible":
        A[0] -= inner_z @ A
    if status == "unbounded":
        A[:, -1] += (inner_s if random.random() < 0.5 else s) - A @ ray
        F[:, -1] -= F @ ray
    b, c = (s if status == "optimal" else inner_s) - A @ x, z @ A - residual @ F
    if status == "infeasible":
        b[0] -= inner_z @ b + 1
    if status == "unbounded":
        c[-1] -= c @ ray + 1
    model = Planted(blocks, A, b, c, F, F @ x - residual, x, z, status, c @ x + 0.5 * residual @ residual)
    return model if model.optimum else model.plus(1.0)


def powers_of_two(random, count, spread):
    return 2.0 ** (random.integers(0, spread + 1, count) - spread // 2)


def distorted(model, how, power, random):
    size = len(model.c)
    if how == "units":
        model = model.in_column_units(powers_of_two(random, size, power))
        return model.in_row_units(powers_of_two(random, len(model.b), power)).in_cost_unit(
            powers_of_two(random, 1, power)[0]
        )
    (first, second), change, inverse = random.permutation(size)[:2], np.eye(size), np.eye(size)
    change[[first, second], second], inverse[[first, second], second] = (1, 2.0**-power), (-(2.0**power), 2.0**power)
    if how == "dependent columns":  # the answer does not use their difference, so it stays small
        model = model.shifted(model.x * (np.arange(size) == second))
    return model.in_columns(change, inverse)


def planted(seed):
    """The model of a seed, and its description. Any 60 seeds in a row hold each kind, answer and distortion."""
    random = np.random.default_rng(seed)
    kind, status, how = KINDS[seed % 5], ANSWERS[seed % 4], DISTORTIONS[seed % 3]
    power = int(random.integers(LARGEST_POWER + 1))
    return distorted(plant(kind, status, random), how, power, random), f"{kind}, {status}, {how} at {2.0**power:.0e}"


def _largest_miss(model, x):
    """Of a constraint, beside the size of its terms."""
    s, terms, misses = model.A @ x + model.b, np.abs(model.A) @ (np.abs(x) + np.abs(model.x)) + np.abs(model.b), []
    # A row whose terms all vanish at the answer is judged by what a unit of the cost would let it move.
    terms += np.divide(model.weight, np.abs(model.z), out=np.full(len(s), 1e-300), where=model.z != 0)
    for cone, rows in model.blocks:
        v, size = s[rows], terms[rows]
        if cone == "semidefinite":
            roots = np.sqrt(size[::4])
            misses.append(-np.linalg.eigvalsh(v.reshape(3, 3) / np.outer(roots, roots))[0])
        elif cone == "second-order":
            misses.append((np.linalg.norm(v[1:]) - v[0]) / np.linalg.norm(size))
        elif cone == "exponential":
            u, y, t = v + 1e-15 * size * [-1, 1, 1]
            misses.append(min(y * np.exp(min(u / y, 50)) - t if y > 0 else np.inf, max(u, abs(y), -t)) / size.sum())
        else:
            misses.append(((np.abs(v) if cone == "zero" else -v) / size).max())
    return max(misses)


def verdict(model, **options):
    """One of solved, an honest status, and WRONG with its reason."""
    problem = model.problem()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(**options)
    status, bound = problem.status, problem.solver_stats.bound
    allowed = TOL * abs(model.optimum)
    if bound is not None and model.status == "unbounded":
        return f"WRONG: a bound of {bound} with {status}"
    if bound is not None and model.status == "optimal" and bound > model.optimum + 0.01 * allowed + model.rounding():
        return f"WRONG: a bound of {bound} above {model.optimum} with {status}"
    if status == "user_limit":
        return status
    if status.removesuffix("_inaccurate") != model.status:
        return f"WRONG: {status}"
    if model.status == "optimal":
        slack = 1 if status == "optimal" else 1000
        if not abs(problem.value - model.optimum) <= slack * allowed + model.rounding():
            return f"WRONG: {status} at {problem.value}, not {model.optimum}"
        if not (miss := _largest_miss(model, problem.variables()[0].value)) <= slack * TOL:
            return f"WRONG: {status} with a constraint missed by {miss:.0e}"
    return "solved" if status == model.status else status


if __name__ == "__main__":
    counts, first_seed = Counter(), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    for seed in range(first_seed, first_seed + int(sys.argv[1])):
        model, description = planted(seed)
        word = verdict(model, max_iters=3000)
        counts[word.split(":")[0]] += 1
        if word != "solved":
            print(f"{seed} ({description}): {word}", flush=True)
    print(dict(counts))
    sys.exit(counts["WRONG"] > 0)
