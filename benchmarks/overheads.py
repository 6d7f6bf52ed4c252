"""Batches of tiny systems, the first call, and a repeated small call, beside optimistix."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from common import best_times, compiled, geometric_mean, machine, parser, table, timed

import kaczjax


def coupled_cubic(x, parameters):
    matrix, b = parameters
    return matrix @ x + x**3 - b


def batch(n, members):
    rng = np.random.default_rng(n)
    matrices = 2 * np.eye(n) + rng.normal(size=(members, n, n)) / (3 * n**0.5)
    parameters = jax.device_put((matrices, 3 * rng.normal(size=(members, n))))

    def ours(p):
        return kaczjax.solve(coupled_cubic, jnp.ones(n), args=(p,), atol=1e-8).x

    def theirs(p):
        # This test needs a small step too; 1e-8 on both would cost one step more than ours.
        return optx.root_find(
            coupled_cubic, optx.Newton(1e-4, 1e-8), jnp.ones(n), p, throw=False
        ).value

    runs = [compiled(jax.vmap(solve), parameters)[0] for solve in (ours, theirs)]
    for run in runs:
        residuals = jax.vmap(coupled_cubic)(run(parameters), parameters)
        assert jnp.linalg.norm(residuals, axis=1).max() <= 1e-8
    return best_times([lambda run=run: run(parameters) for run in runs])


def first_call(name, n):
    """Small enough that the time is all tracing and compiling."""

    def once(size):
        system = kaczjax.problems.SCALABLE[name](size)
        x0 = jnp.asarray(system.x0)
        solver = optx.LevenbergMarquardt(1e-8, 1e-8, linear_solver=lx.LSMR(1e-6, 1e-6))
        ours = timed(lambda: kaczjax.solve(system.F, x0, atol=1e-6).x)
        theirs = timed(
            lambda: optx.least_squares(lambda x, _: system.F(x), solver, x0, throw=False)
        )
        return ours[0], theirs[0]

    return np.min([once(n + 4 * k) for k in range(3)], axis=0)  # a new size compiles anew


def cubic(x, b):
    return x**3 + x - b


def repeated_call():
    x0, b, solver, calls = jnp.ones(3), jnp.arange(3.0, 6.0), optx.Newton(1e-8, 1e-8), 200
    solves = (
        lambda: kaczjax.solve(cubic, x0, args=b).x,
        lambda: optx.root_find(cubic, solver, x0, b).value,
    )
    loops = [lambda s=s: [s().block_until_ready() for _ in range(calls)] for s in solves]
    return best_times(loops) / calls


def main():
    quick = parser(__doc__).parse_args().quick
    members = 100 if quick else 10_000
    names = ["trigexp"] if quick else ["trigexp", "broyden_tridiagonal", "logarithmic"]
    groups = {
        f"{members} systems under vmap": {
            f"{n} unknowns": batch(n, members) for n in ((2,) if quick else (2, 3, 5, 10))
        },
        "First call": {name: first_call(name, 10_000) for name in names},
        "Repeated call": {"3 unknowns": repeated_call()},
    }
    print(machine())
    for title, cases in groups.items():
        rows = [
            [case, f"{1e3 * ours:.4g}", f"{1e3 * theirs:.4g}", f"{ours / theirs:.2f}"]
            for case, (ours, theirs) in cases.items()
        ]
        mean = geometric_mean(ours / theirs for ours, theirs in cases.values())
        print(f"\n{table([title, 'kaczjax, ms', 'optimistix, ms', 'ratio'], rows)}")
        print(f"\nGeometric mean ratio: {mean:.2f}")


if __name__ == "__main__":
    main()
