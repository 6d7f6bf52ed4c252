"""`continuation` on Bratu's equation, beside a sparse Newton loop that is given the same points.

Each first call is timed in a process of its own.
"""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from common import best_times, machine, parser, table, timed
from scipy.sparse.linalg import spsolve

import kaczjax

SPAN = 0.5, 4.0


def bratu(u, p):
    padded = jnp.pad(u, 1)
    return (padded[2:] - 2 * u + padded[:-2]) * (len(u) + 1) ** 2 + p * jnp.exp(u)


def newton_loop(points):
    """From each secant's prediction, Newton's steps to the hyperplane through the next point."""
    n = points.shape[1] - 1
    D = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csc") * (n + 1) ** 2
    for before, last, target in zip(points, points[1:], points[2:], strict=False):
        row = (last - before) / np.linalg.norm(last - before)
        u = last + row * (row @ (target - last))
        for _ in range(20):
            growth = np.exp(u[:-1])
            sides = np.column_stack([D @ u[:-1] + u[-1] * growth, growth])
            a, b = spsolve(D + sp.diags_array(u[-1] * growth, format="csc"), sides).T
            change = (row[:-1] @ a - row @ (u - target)) / (row[-1] - row[:-1] @ b)
            u = u + (step := np.append(-a - change * b, change))
            if np.abs(step).max() < 1e-8:
                break
    return u


def calls(n):
    return {
        "solve": lambda: kaczjax.solve(bratu, np.zeros(n), args=SPAN[0]),
        "continuation": lambda: kaczjax.continuation(bratu, np.zeros(n), SPAN),
    }


def first_call(name):
    done = subprocess.run(
        [sys.executable, __file__, "--first", name], capture_output=True, check=True
    )
    return float(done.stdout)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--first", help="print only the seconds of this first call")
    options = arguments.parse_args()
    runs = calls(10 if options.quick else 200)
    if options.first:
        jnp.zeros(1).block_until_ready()
        return print(timed(runs[options.first])[0])
    branch = runs["continuation"]()
    points = np.column_stack([branch.x, branch.parameter])[: branch.size]
    assert np.allclose(newton_loop(points), points[-1])
    own, other = best_times(
        [runs["continuation"], lambda: newton_loop(points)], 1 if options.quick else 5
    )
    rows = [["Warm, continuation", f"{own:.3f}"], ["Warm, by hand", f"{other:.3f}"]]
    if not options.quick:
        firsts = np.min([list(map(first_call, runs)) for _ in range(3)], axis=0)
        rows += [[f"First call, {name}", f"{s:.1f}"] for name, s in zip(runs, firsts, strict=True)]
    print(machine(), branch.message, table(["", "Seconds"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
