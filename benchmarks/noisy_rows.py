"""ABNKAm with noise_level="auto" beside L-BFGS-B, which is stopped with hindsight.

An error is the root mean square of rows that no solver sees.
"""

import functools
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scans
import scipy.optimize
import scipy.sparse
from common import RESULTS, best_times, machine, parser, table
from matplotlib.figure import Figure

import kaczjax

PEER_STEPS = 100


def jitted_gradient(case):
    both = jax.jit(jax.value_and_grad(lambda x, data: jnp.sum(case.F(x, data) ** 2) / 2))
    return lambda x: jax.device_get(both(x, case.data))


def csr_gradient(case):
    pixels, lengths, y = map(np.array, case.data)
    starts = np.arange(len(y) + 1) * pixels.shape[1]
    A = scipy.sparse.csr_array((lengths.ravel(), pixels.ravel(), starts), (len(y), case.x0.size))
    A.eliminate_zeros()

    def both(x):
        rows, slopes = case.matrix_model(A @ x, y)
        return rows @ rows / 2, A.T @ (slopes * rows)

    return both


def lbfgsb(gradient, x0, steps, callback=None):
    options = {"maxiter": steps, "ftol": 0, "gtol": 0}
    return scipy.optimize.minimize(
        gradient, x0, jac=True, method="L-BFGS-B", callback=callback, options=options
    ).x


def bare_loop(case, steps, batch=256):
    """The same arithmetic on the same number of rows, with no safeguards and no looks."""

    @jax.jit
    def run(x0, data):
        stretch = len(data[-1]) // batch
        places = jnp.arange(batch)

        def step(k, state):
            x, mean = state
            rows = [column[places * stretch + 37 * (places + k) % stretch] for column in data]
            f, vjp = jax.vjp(lambda x: case.F(x, rows), x)
            (g,) = vjp(f)
            x = x - (f @ f) / (2 * g @ g) * g
            return x, mean + (x - mean) / (k + 1)

        return jax.lax.fori_loop(0, steps, step, (x0, x0))[1]

    return lambda: run(case.x0, case.data)


def draw(case, path):
    """Our images until the run ends, and L-BFGS-B's from then until it has caught up."""
    error, gradient, trail = jax.jit(case.error), jitted_gradient(case), []
    steps = int(run(case).steps)
    runs = [lambda k=k: run(case, max_steps=k).x for k in (steps // 8, steps // 3, 2 * steps)]
    ours = [(seconds, call()) for seconds, call in zip(best_times(runs, 2), runs, strict=True)]
    gradient(case.x0)
    trail.append((started := time.perf_counter(), case.x0))
    lbfgsb(gradient, case.x0, PEER_STEPS // 2, lambda x: trail.append((time.perf_counter(), x)))
    trail = [(when - started, x) for when, x in trail]
    limits = [factor * ours[-1][0] for factor in (1, 2, 3)]
    theirs = [(limit, [x for when, x in trail if when <= limit][-1]) for limit in limits]
    theirs.append(next((pair for pair in trail if error(pair[1]) <= error(ours[-1][1])), trail[-1]))

    n, figure = round(case.x0.size**0.5), Figure(figsize=(8, 4.4), layout="constrained")
    middle, brightest = slice(n // 5, -(n // 5)), np.quantile(ours[-1][1], 0.999)
    grid = figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": [], "frame_on": False})
    for row, name, images in zip(grid, ("ABNKAm", "L-BFGS-B"), (ours, theirs), strict=True):
        row[0].set_ylabel(name)
        for axes, (seconds, x) in zip(row, images, strict=False):
            axes.imshow(x.reshape(n, n)[middle, middle], cmap="gray", vmin=0, vmax=brightest)
            axes.set_title(f"{seconds:.2f} s, error {error(x):.3f}", fontsize="medium")
    grid[0, 3].text(0.5, 0.5, "has stopped\nby itself", ha="center", va="center")
    figure.savefig(path, dpi=90)


def run(case, data=None, **options):
    data = data or case.data
    return kaczjax.solve(case.F, case.x0, "abnkam", data=data, noise_level="auto", **options)


def compare(case, repeats):
    error, solve = jax.jit(case.error), functools.partial(run, case)
    sol, gradient, errors = solve().raise_if_failed(), jitted_gradient(case), []
    lbfgsb(gradient, case.x0, PEER_STEPS, lambda x: errors.append(float(error(x))))
    own, least = float(error(sol.x)), min(errors)
    steps = 1 + int(np.argmax(np.array(errors) <= max(own, least)))
    gradients = [gradient] + ([csr_gradient(case)] if case.matrix_model else [])
    peers = [lambda both=both: lbfgsb(both, case.x0, steps) for both in gradients]
    # Two runs that are cut short differ only by their steps, and a few looks. That is noisy.
    few, many = int(sol.steps) // 4, int(sol.steps) - 1
    cut = [lambda k=k: solve(max_steps=k) for k in (few, many)]
    short, long, bare = best_times([*cut, bare_loop(case, many - few)], repeats**2)
    seconds, *others = best_times([solve, *peers], repeats)
    speeds = [f"{other / seconds:.1f}" for other in others] + [""] * (2 - len(others))
    corrupted = float(error(solve(case.corrupted).raise_if_failed().x))
    ratios = (f"{ratio:.2f}" for ratio in (corrupted / own, (long - short) / bare))
    return [case.name, f"{seconds:.2f}", f"{own / least:.2f}", *speeds, *ratios]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--scan", help="a real scan too; see scans.real_scan")
    arguments.add_argument("--output", type=Path, default=RESULTS)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
    if options.quick:
        cases = [scans.hardened_scan(16)]
    else:
        cases = [scans.real_scan(options.scan, n) for n in (80, 160) if options.scan]
        cases += [scans.hardened_scan(128), scans.phase_retrieval(500, 50_000)]
    header = ["", "seconds", "error over L-BFGS-B's least", "speed over it, jitted", "on CSR"]
    header += ["error with 1 % corrupted", "step over the bare loop's"]
    print(
        machine(), table(header, [compare(c, 1 if options.quick else 3) for c in cases]), sep="\n\n"
    )
    options.output.mkdir(parents=True, exist_ok=True)
    draw(cases[1 if options.scan and not options.quick else 0], options.output / "scan.png")


if __name__ == "__main__":
    main()
