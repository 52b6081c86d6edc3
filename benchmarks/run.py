"""Time adamodel beside CVXPY's fastest accurate back end and a single-purpose solver, as a table for the manual.

    python benchmarks/run.py [--libsvm FOLDER] [--only TEXT]

A time covers building the model and solving it. CVXPY evaluates every answer. adamodel must be within 1e-6 of the
best value that any solver found, and of each constraint; a peer counts if it is within 1e-5.
"""

import argparse
import warnings
from functools import partial
from math import inf
from statistics import geometric_mean
from time import perf_counter

import cvxpy
import numpy as np
from cases import constrained, fitting, from_folder

import adamodel

LONGEST = 30.0  # seconds for any one back end
BACK_ENDS = {  # with the name of each one's time limit
    "CLARABEL": ({}, "time_limit"),
    "SCS": ({"eps": 1e-6}, "time_limit_secs"),
    "OSQP": ({}, "time_limit"),
    "HIGHS": ({}, "time_limit"),
}


def best_of(function):
    """The result, and the least time of up to five runs within about a second."""
    times = []
    while len(times) < 5 and sum(times) < 1:
        start = perf_counter()
        result = function()
        times.append(perf_counter() - start)
    return result, min(times)


def solve(case, library, **options):
    variable, objective, constraints = case.model(library)
    problem = library.Problem(objective, constraints)
    try:
        problem.solve(**options)
    except cvxpy.SolverError:  # this back end cannot take the model
        return None
    return variable.value if problem.status == "optimal" else None


def quality(case, point):
    """The value to minimize, and the largest relative violation."""
    if point is None:
        return inf, inf
    variable, objective, constraints = case.model(cvxpy)
    variable.save_value(np.asarray(point))
    sizes = [1 + max(np.abs(side.value).max() for side in rule.args) for rule in constraints]
    violation = max((np.max(rule.violation()) / size for rule, size in zip(constraints, sizes, strict=True)), default=0)
    return objective.value * (1 if isinstance(objective, cvxpy.Minimize) else -1), violation


def measure(case):
    """Our time and error, and the (time, name) of each kind of peer, or None where none was accurate."""
    point, seconds = best_of(partial(solve, case, adamodel))
    value, violation = quality(case, point)
    found = [value]

    def is_accurate(point):
        theirs, missed = quality(case, point)
        if missed <= 1e-9:
            found.append(theirs)
        return max(abs(theirs - value) / (1 + abs(value)), missed) <= 1e-5

    general = special = None
    for name, (options, limit) in BACK_ENDS.items():
        allowed = LONGEST if general is None else general[0]
        point, took = best_of(partial(solve, case, cvxpy, solver=name, **options, **{limit: allowed}))
        if is_accurate(point) and took < allowed:
            general = took, name
    for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8) if case.specialist else ():  # its loosest tolerance that is accurate
        if is_accurate(case.specialist(tol)):
            special = best_of(partial(case.specialist, tol))[1], case.specialist_name
            break
    return seconds, max((value - min(found)) / (1 + abs(value)), violation), general, special


def rounded(ratio):
    return f"{ratio:.{0 if ratio > 10 else 1 if ratio > 1 else 2}f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--libsvm", metavar="FOLDER", help="also run on every LIBSVM file in this folder")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the cases whose name holds this")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    groups = {"fitting": fitting() | (from_folder(arguments.libsvm) if arguments.libsvm else {})}
    groups["constrained"] = constrained()
    rule, row = f"{'=' * 36} {'=' * 10} {'=' * 18} {'=' * 18}", "{:36} {:>10} {:18} {:18}".format
    print(rule, row("Model", "Time, ms", "Speed-up on CVXPY", "On a specialist").rstrip(), rule, sep="\n")
    inaccurate = []
    for group, cases in groups.items():
        speed_ups = [], []
        for name, case in cases.items():
            if arguments.only in name:
                seconds, error, *peers = measure(case)
                cells = [f"{rounded(peer[0] / seconds)}× {peer[1]}" if peer else "" for peer in peers]
                print(row(name, f"{1000 * seconds:.1f}", *cells).rstrip(), flush=True)
                inaccurate += [] if error <= 1e-6 else [name]
                for ratios, peer in zip(speed_ups, peers, strict=True):
                    ratios += [peer[0] / seconds] if peer else []
        means = [f"{rounded(geometric_mean(ratios))}×" if ratios else "" for ratios in speed_ups]
        print(row(f"**Geometric mean, {group}**", "", *means).rstrip())
    print(rule)
    if inaccurate:
        raise SystemExit(f"adamodel missed 1e-6 on: {'; '.join(inaccurate)}")


if __name__ == "__main__":
    main()
