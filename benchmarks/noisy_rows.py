"""ABNKAm with noise_level="auto" beside L-BFGS-B, which is stopped with hindsight.

An error is the root mean square of rows that no solver sees.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scans
import scipy.optimize
import scipy.sparse
from common import best_times, machine, parser, table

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


def compare(case, repeats):
    error = jax.jit(lambda x: jnp.sqrt(jnp.mean(case.F(x, case.unseen) ** 2)))

    def solve(data=case.data, **options):
        return kaczjax.solve(case.F, case.x0, "abnkam", data=data, noise_level="auto", **options)

    sol, gradient, errors = solve().raise_if_failed(), jitted_gradient(case), []
    lbfgsb(gradient, case.x0, PEER_STEPS, lambda x: errors.append(float(error(x))))
    own, least = float(error(sol.x)), min(errors)
    steps = 1 + int(np.argmax(np.array(errors) <= max(own, least)))
    gradients = [gradient] + ([csr_gradient(case)] if case.matrix_model else [])
    peers = [lambda both=both: lbfgsb(both, case.x0, steps) for both in gradients]
    # Two runs that are cut short differ only by their steps, and a few looks.
    few, many = int(sol.steps) // 4, int(sol.steps) - 1
    cut = [lambda k=k: solve(max_steps=k) for k in (few, many)]
    calls = [solve, *cut, bare_loop(case, many - few), *peers]
    seconds, short, long, bare, *others = best_times(calls, repeats)
    speeds = [f"{other / seconds:.1f}" for other in others] + [""] * (2 - len(others))
    corrupted = float(error(solve(case.corrupted).raise_if_failed().x))
    ratios = (f"{ratio:.2f}" for ratio in (corrupted / own, (long - short) / bare))
    return [case.name, f"{seconds:.2f}", f"{own / least:.2f}", *speeds, *ratios]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--scan", help="a real scan too; see scans.real_scan")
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


if __name__ == "__main__":
    main()
