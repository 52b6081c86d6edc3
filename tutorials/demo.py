"""What `make demo` runs: sparse logistic regression in a box, on seeded data. It needs no extra."""

import numpy as np

import adamodel as am

rng = np.random.default_rng(0)
features = rng.standard_normal((200, 12))
labels = np.sign(features[:, :3] @ [2.0, -1.0, 0.5] + rng.standard_normal(200))
D = am.Constant(-0.25 * labels[:, None] * features, name="D")

x = am.Variable(12, name="x")
problem = am.Problem(am.Minimize(am.logistic(D @ x) + am.norm1(x) + am.indicator_box(x)))
print(problem, problem.explain(), sep="\n\n")

problem.solve()
stats = problem.solver_stats
print(f"\nResult: {problem.status}, with the value {problem.value:.6f}")
print(f"  {stats.num_iters} iterations of {stats.solver_name} and {stats.polish_iters} second-order steps")
print(f"  x = [{', '.join(f'{entry + 0:.3g}' for entry in x.value)}]")
print(f"  {np.sum(x.value == 0)} entries are exactly 0, and {np.sum(np.abs(x.value) == 1)} are exactly on the box")
