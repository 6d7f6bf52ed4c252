"""Batches of tiny systems and a repeated small call, beside optimistix; and a batch that waits."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from common import best_times, compiled, geometric_mean, machine, parser, table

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


def bratu(u, heat):
    edge = jnp.pad(u, 1)
    around = edge[2:, 1:-1] + edge[:-2, 1:-1] + edge[1:-1, 2:] + edge[1:-1, :-2]
    return 4 * u - around - heat / (len(u) + 1) ** 2 * jnp.exp(u)


def rootless_member(method, heats_past_the_fold, **options):
    """The times of eight Bratu problems with the last past the fold, over that of healthy ones."""

    def solve(heat):
        return kaczjax.solve(bratu, jnp.zeros((32, 32)), method, args=heat, **options).success

    healthy = np.linspace(1, 6, 8)  # the fold is at 6.81
    batches = [healthy, *(np.append(healthy[:-1], heat) for heat in heats_past_the_fold)]
    run, _ = compiled(jax.vmap(solve), healthy)
    assert [run(heats).sum() for heats in batches] == [8] + [7] * len(heats_past_the_fold)
    first, *others = best_times([lambda heats=heats: run(heats) for heats in batches])
    return [f"{1e3 * first:.1f}", *(f"{seconds / first:.1f}" for seconds in others)]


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
    groups = {
        f"{members} systems under vmap": {
            f"{n} unknowns": batch(n, members) for n in ((2,) if quick else (2, 3, 5, 10))
        },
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

    heats = (7,) if quick else (7, 7.5, 8, 10, 20)
    cases = {"newton, atol": ("newton", {"atol": 1e-8})}
    if not quick:
        cases |= {"newton": ("newton", {}), "auto, atol": ("auto", {"atol": 1e-8})}
    rows = [[name, *rootless_member(m, heats, **options)] for name, (m, options) in cases.items()]
    print(f"\n{table(['Bratu', 'healthy, ms', *(f'ratio at {heat}' for heat in heats)], rows)}")


if __name__ == "__main__":
    main()
