"""Tall systems from sampled rows, beside solvers that read all rows; and the choice of defaults."""

import math

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import scipy.optimize
from common import best_times, compiled, machine, parser, table, timed

import kaczjax

LINKS = {"tanh": jnp.tanh, "square": jnp.square}
MOST_PASSES = 20_000


def tall_system(link, m, n, condition=1):
    """g(A x) = y, from a start that is off by half of the root; and the residual to reach."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = jnp.asarray(rng.normal(size=(m, n)) * np.geomspace(1, 1 / condition, n)) @ rotation / n**0.5
    root, error = rng.normal(size=(2, n))

    def F(x, rows):
        return LINKS[link](rows[0] @ x) - rows[1]

    x0, data = jnp.asarray(root + error / 2), (A, LINKS[link](A @ root))
    return F, x0, data, 1e-8 * float(jnp.linalg.norm(F(x0, data)))


def sampled(method, F, x0, data, atol):
    run, _ = compiled(
        lambda x0, data: kaczjax.solve(F, x0, method, data=data, atol=atol).x, x0, data
    )
    return lambda: run(x0, data)


def on_all_rows(F, x0, data, atol):
    def solve(x0, data):
        return kaczjax.solve(F, x0, args=(data,), atol=atol, max_passes=MOST_PASSES).x

    run, _ = compiled(solve, x0, data)
    return lambda: run(x0, data)


def by_scipy(F, x0, data, atol):
    """With a jitted Jacobian, LSMR in place of a slower SVD, and no step beyond the tolerance."""
    residual, jacobian = jax.jit(F), jax.jit(jax.jacfwd(F))

    def stop(intermediate_result):
        if np.linalg.norm(intermediate_result.fun) <= atol:
            raise StopIteration

    return lambda: (
        scipy.optimize.least_squares(
            lambda x: np.asarray(residual(x, data)),
            np.asarray(x0),
            lambda x: np.asarray(jacobian(x, data)),
            ftol=None,
            gtol=None,
            xtol=1e-15,
            tr_solver="lsmr",
            callback=stop,
        ).x
    )


def by_optimistix(F, x0, data, atol):
    """With conjugate gradients in place of a slower QR, and just as many steps as it needs."""

    @jax.jit(static_argnums=2)
    def solve(x0, data, steps):
        solver = optx.LevenbergMarquardt(0, 0, linear_solver=lx.Normal(lx.CG(1e-2, 0)))
        return optx.least_squares(F, solver, x0, data, max_steps=steps, throw=False).value

    steps = next(k for k in range(4, 30) if jnp.linalg.norm(F(solve(x0, data, k), data)) <= atol)
    return lambda: solve(x0, data, steps)


def race(system, runs):
    """Warm seconds; infinite for a run that misses the tolerance."""
    F, _, data, atol = system
    first = [timed(run) for run in runs]
    times = [seconds if jnp.linalg.norm(F(x, data)) <= atol else math.inf for seconds, x in first]
    quick = [k for k, seconds in enumerate(times) if seconds < 3]
    for k, seconds in zip(quick, best_times([runs[k] for k in quick], repeats=3), strict=True):
        times[k] = seconds
    return times


def step_seconds(m, n):
    """For 2,000 more steps, so that the checks cancel."""
    F, x0, (A, y), _ = tall_system("tanh", m, n)
    data = A, y + 1e-3 * np.random.default_rng(1).normal(size=m)  # so that it never finishes

    def solve(data, steps):
        return kaczjax.solve(F, x0, "abnkam", data=data, atol=0, max_steps=steps, patience=10**6).x

    run, _ = compiled(solve, data, 1)
    short, long = best_times([lambda k=k: run(data, k) for k in (10, 2010)])
    return long - short


def settings(m, n, batches):
    """The time of sampled ABNKAm by batch size, and by theta and momentum at the default size."""
    variants = {f"batch {size}": {"batch_size": size} for size in batches}
    variants |= {f"theta {theta}": {"theta": theta} for theta in (0.01, 0.1, 0.5)}
    variants |= {f"beta_max {bound}": {"beta_max": bound} for bound in (0, 1)}
    columns = []
    for link, condition in ((link, condition) for link in LINKS for condition in (1, 30)):
        system = F, x0, data, atol = tall_system(link, m, n, condition)

        def run(options, F=F, x0=x0, data=data, atol=atol):
            return lambda: kaczjax.solve(F, x0, "abnkam", data=data, atol=atol, **options).x

        runs = [run(options) for options in ({}, *variants.values())]
        for warm_up in runs:
            warm_up()
        columns.append([f"{link}, {condition}", *map(milliseconds, race(system, runs))])
    header, *rows = zip(["ms, by link and condition", "default", *variants], *columns, strict=True)
    return table(header, rows)


def milliseconds(seconds):
    return f"{1e3 * seconds:.0f}" if seconds < math.inf else "fails"


def main():
    quick = parser(__doc__).parse_args().quick
    m, n = (10_000, 10) if quick else (400_000, 100)
    rows, ill = [], []
    for link in list(LINKS)[: 1 if quick else None]:
        system = tall_system(link, m, n)
        others = [build(*system) for build in (on_all_rows, by_scipy, by_optimistix)]
        ours, auto, *peers = race(system, [sampled("abnkam", *system), *others])
        ratios = (f"{seconds / ours:.1f}" for seconds in (auto, min(peers)))
        rows.append([link, *map(milliseconds, (ours, auto, *peers)), *ratios])
        system = tall_system(link, m, n, condition=1000)
        ours, auto = race(system, [sampled("auto", *system), on_all_rows(*system)])
        ill.append([link, milliseconds(ours), milliseconds(auto), f"{auto / ours:.1f}"])
    names = ["sampled abnkam", "auto, all rows", "SciPy", "optimistix", "over auto", "over peers"]
    few, many = (step_seconds(count, n) for count in (m // 10, m))
    print(
        machine(),
        table([f"{m} by {n}, ms", *names], rows),
        table(["Condition 1,000, ms", "sampled auto", "auto, all rows", "speed-up"], ill),
        f"A step takes {500 * few:.0f} us with {m // 10} rows, and {500 * many:.0f} with {m}.",
        sep="\n\n",
    )
    if not quick:
        print(f"\n{settings(m // 10, n, (32, 128, 1024, 4096))}")


if __name__ == "__main__":
    main()
