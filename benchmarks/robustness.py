"""The 23 standard systems from 1, 10 and 100 times their starts, beside SciPy's hybr and lm."""

import collections
import warnings

import jax
import numpy as np
import scipy.optimize
from common import machine, parser, residual_norm, table, tolerance
from tqdm import tqdm

import kaczjax

FACTORS = (1, 10, 100)


def attempts(F, x0, goal):
    """The point that each solver returns, and the stage in which auto ended."""
    jacobian = jax.jit(jax.jacfwd(F))
    ours = {m: kaczjax.solve(F, x0, m, atol=goal, max_passes=200_000) for m in ("auto", "abnkam")}
    points = {method: sol.x for method, sol in ours.items()}
    # SciPy gets the exact Jacobian, a tight tolerance and a large budget.
    for method, budget in (("hybr", "maxfev"), ("lm", "maxiter")):
        options = {"method": method, "tol": 1e-14, "options": {budget: 200_000}}
        points[f"SciPy {method}"] = scipy.optimize.root(
            lambda x: np.array(F(x)), x0, jac=lambda x: np.array(jacobian(x)), **options
        ).x
    return points, ours["auto"].stage_name


def main():
    systems = list(kaczjax.problems.STANDARD.items())[
        : 2 if parser(__doc__).parse_args().quick else None
    ]
    warnings.simplefilter("ignore")
    misses, stages = collections.defaultdict(list), collections.Counter()
    for name, system in tqdm(systems):
        F = jax.jit(system.F)
        for factor in FACTORS:
            # As in MINPACK's tests, a zero start becomes the factor itself.
            x0 = system.x0 * factor if system.x0.any() or factor == 1 else system.x0 + factor
            goal = tolerance(residual_norm(F, x0))
            points, stage = attempts(F, x0, goal)
            for solver, x in points.items():
                misses[solver] += [] if residual_norm(F, x) <= goal else [(name, factor)]
            stages[stage] += 1
    rows = [
        [solver, *(len(systems) - sum(f == factor for _, f in missed) for factor in FACTORS)]
        for solver, missed in misses.items()
    ]
    header = [f"Solved, of {len(systems)}", *(f"{factor} x0" for factor in FACTORS)]
    print(machine(), table(header, rows), sep="\n\n")
    print(f"\nauto missed: {misses['auto'] or 'none'}. It ended in the stages {dict(stages)}.")


if __name__ == "__main__":
    main()
