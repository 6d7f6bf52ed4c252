"""Pose graphs and bundles, with no options, beside solvers that were written for them by hand.

Each FILE is an .npz with the arrays of a pose graph or a bundle. Without any, both are
made up, and the time is also taken at other sizes.
"""

import warnings
from pathlib import Path

import jax
import numpy as np
import sparse_peers
import sparse_sets
from common import best_times, machine, parser, table, timed

import kaczjax


def compare(name, arrays, repeats):
    kind = "pose_graph" if "edges" in arrays else "bundle"
    (F, x0), peer = getattr(sparse_sets, kind)(arrays), getattr(sparse_peers, kind)
    runs = lambda: kaczjax.least_squares(F, x0), lambda: peer(arrays, jax.tree.map(np.array, x0))
    (first, sol), cost = timed(runs[0]), runs[1]()[1]
    own, other, early = best_times(
        [*runs, lambda: kaczjax.least_squares(F, x0, rtol=1e-6)], repeats
    )
    costs = (f"{value:.8g}" for value in (sol.residual_norm**2, cost))
    times = (f"{value:.2f}" for value in (own, early, other, own / other))
    return [name, kaczjax.Status(sol.status).name, *costs, f"{first:.0f}", *times]


def warm_fit(points, **options):
    F, x0 = sparse_sets.bundle(sparse_sets.made_up_bundle(20, points))
    return lambda: kaczjax.least_squares(F, x0, **options).raise_if_failed()


def main():
    arguments = parser(__doc__)
    arguments.add_argument("files", nargs="*", type=Path, metavar="FILE")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
    sets = {path.stem: dict(np.load(path)) for path in options.files}
    if not sets:
        sets["made-up bundle"] = sparse_sets.made_up_bundle(20, 200 if options.quick else 5000)
        sets |= {} if options.quick else {"made-up walk": sparse_sets.made_up_walk(3000)}
    rows = [compare(*pair, 1 if options.quick else 2) for pair in sets.items()]
    header = ["Set", "Status", "Cost", "By hand", "First call (s)", "Warm (s)", "rtol=1e-6 (s)"]
    header += ["By hand (s)", "Ratio"]
    print(machine(), table(header, rows), sep="\n\n")
    if not (options.quick or options.files):
        default, krylov = warm_fit(600), warm_fit(600, linear_solver="krylov")
        default, krylov = best_times([default, krylov], 1)
        print(f'\nA bundle of 600 points: {default:.2f} s, and {krylov:.2f} s with "krylov".')
        few, many = best_times([warm_fit(1000), warm_fit(10_000)], 2)
        print(f"From 1,000 points to ten times as many: {many / few:.1f} times as long.")


if __name__ == "__main__":
    main()
