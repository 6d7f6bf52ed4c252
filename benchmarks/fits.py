"""`least_squares` with no options: its digits, one warm fit, and a batch of small ones."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from classic_fits import FITS, precise_answer
from common import best_times, compiled, geometric_mean, machine, parser, table

import kaczjax


def digits(x, answer):
    """Of the worst parameter, capped at 11 as in NIST's certified values."""
    return float(np.clip(-np.log10(np.max(np.abs(np.asarray(x) / answer - 1)) + 1e-99), 0, 11))


def by_scipy(F, x0, y):
    """Both of its methods, with a jitted Jacobian and the tolerances that every digit takes."""
    residual, jacobian = jax.jit(F), jax.jit(jax.jacfwd(F))
    functions = lambda x: np.asarray(residual(x, y)), x0, lambda x: np.asarray(jacobian(x, y))
    options = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
    return [
        lambda method=method: scipy.optimize.least_squares(*functions, method=method, **options).x
        for method in ("trf", "lm")
    ]


def single(name):
    """For each start: the digits and the seconds, of ours in and out of jit, and of SciPy's."""
    fit = FITS[name]
    F, answer, y = fit.residual(jnp), precise_answer(fit), jnp.asarray(fit.y)

    def ours(x0, y):
        sol = kaczjax.least_squares(F, x0, args=y)
        return sol.x, sol.success

    program, _ = compiled(ours, answer, y)
    for x0 in np.array(fit.starts, float):
        assert program(x0, y)[1]
        runs = [lambda f=f, x0=x0: f(x0, y)[0] for f in (program, ours)] + by_scipy(F, x0, y)
        yield [digits(run(), answer) for run in runs], best_times(runs, repeats=2)


def batch(count):
    t, rng = np.linspace(0, 4, 32), np.random.default_rng(0)
    a, b, c = rng.uniform((2, 0.5, -1), (5, 2, 1), (count, 3)).T[..., None]
    ys, x0 = jnp.asarray(a * np.exp(-b * t) + c + 0.05 * rng.normal(size=(count, 32))), jnp.ones(3)

    def F(x, y):
        return x[0] * jnp.exp(-x[1] * t) + x[2] - y

    def theirs(tolerance):
        solver = optx.LevenbergMarquardt(tolerance, tolerance)
        return lambda y: optx.least_squares(F, solver, x0, y, throw=False).value

    solvers = {
        "kaczjax": lambda y: kaczjax.least_squares(F, x0, args=y).x,
        "optimistix, 1e-8": theirs(1e-8),
        "optimistix, 1e-4": theirs(1e-4),
    }
    programs = [compiled(jax.vmap(solver), ys) for solver in solvers.values()]
    times = best_times([lambda program=program: program(ys) for program, _ in programs], repeats=3)
    gradient = jax.vmap(jax.grad(lambda x, y: F(x, y) @ F(x, y) / 2))
    rows = [
        [name, f"{warm:.3f}", f"{first:.1f}", f"{abs(gradient(program(ys), ys)).max():.0e}"]
        for name, (program, first), warm in zip(solvers, programs, times, strict=True)
    ]
    return table([f"{count} fits", "warm (s)", "compile (s)", "largest gradient"], rows)


def main():
    quick = parser(__doc__).parse_args().quick
    warnings.filterwarnings("ignore", module="scipy")
    rows, found, gains = [], [], []
    for name in list(FITS)[: 1 if quick else None]:
        for number, (right, times) in enumerate(single(name), 1):
            cells = (f"{d:.1f}, {1e3 * s:.2f}" for d, s in zip(right, times, strict=True))
            rows.append([f"{name} {number}", *cells])
            found.append(right)
            if peers := [s for d, s in zip(right[2:], times[2:], strict=True) if d >= 6]:
                gains.append(min(peers) / times[:2])
    inside, outside = (geometric_mean(column) for column in np.transpose(gains))
    print(
        machine(),
        table(["digits, ms", "in jit", "outside jit", "SciPy trf", "SciPy lm"], rows),
        f"Least digits: {np.min(found, axis=0).round(1)}. Mean: {np.mean(found, axis=0).round(1)}.",
        f"Over the faster of SciPy's methods with 6 digits, on {len(gains)} runs: {inside:.1f} "
        f"times as fast in jit, and {outside:.1f} outside.",
        batch(100 if quick else 10_000),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
