"""An ABNKAm step's time and work memory, beside the same step as a loop with no safeguards."""

import jax
import jax.numpy as jnp
import numpy as np
from common import best_times, compiled, geometric_mean, machine, parser, table

import kaczjax

# Steps that each run takes. All are short of convergence.
STEPS = {
    "modified_rosenbrock": 8,
    "cragg_levy": 40,
    "augmented_rosenbrock": 20,
    "powell_badly_scaled": 20,
}


def bare_loop(F, x0, steps, theta=0.5):
    """It has no stopping test, keeps no best point, and lets squares overflow."""

    def step(_, carry):
        x, p = carry
        f, pullback = jax.vjp(F, x)
        f = jax.lax.optimization_barrier(f)  # or XLA fuses F into each of its readers
        block = jnp.where(jnp.abs(f) >= theta**0.5 * jnp.maximum(f, -f).max(), f, 0)
        g = jax.lax.optimization_barrier(pullback(block)[0])
        f2, g2, p2, gp = (jnp.sum(a * b) for a, b in ((block, block), (g, g), (p, p), (g, p)))
        delta = g2 * p2 - gp**2
        safe = (delta > 1e-14 * g2 * p2) & (gp > 0)
        p = -jnp.where(safe, p2 * f2 / delta, f2 / g2) * g + jnp.where(safe, gp * f2 / delta, 0) * p
        return x + p, p

    return jax.lax.fori_loop(0, steps, step, (x0, 0 * x0))[0]


def measure(name, n):
    """Seconds a step and work vectors, for ABNKAm and for the bare loop; and compile seconds."""
    system = kaczjax.problems.PAPER[name](n)
    x0, steps = jnp.asarray(system.x0), STEPS[name]

    def abnkam(x0, steps):
        sol = kaczjax.solve(system.F, x0, "abnkam", atol=0.0, max_steps=steps)
        return sol.x, sol.steps

    ours, compile_seconds = compiled(abnkam, x0, steps)
    floor, _ = compiled(lambda x0, steps: bare_loop(system.F, x0, steps), x0, steps)
    assert ours(x0, steps)[1] == steps
    third = kaczjax.start(system.F, x0, "abnkam", atol=0.0).step().step().step().x
    np.testing.assert_allclose(floor(x0, 3), third, rtol=1e-6, atol=1e-9)
    # The difference from a run of one step leaves out allocation and the first evaluation.
    calls = [lambda f=f, k=k: f(x0, k) for f in (ours, floor) for k in (steps, 1)]
    seconds = best_times(calls, repeats=9 if n <= 10**6 else 2).reshape(2, 2) @ [1, -1]
    vectors = [f.memory_analysis().temp_size_in_bytes / x0.nbytes for f in (ours, floor)]
    return seconds / (steps - 1), vectors, compile_seconds


def main():
    options = parser(__doc__).parse_args()
    print(machine())
    for n in (10**4,) if options.quick else (10**6, 10**7):
        rows, ratios = [], []
        for name in STEPS:
            (ours, floor), vectors, compile_seconds = measure(name, n)
            ratios.append(ours / floor)
            numbers = (1e3 * ours, 1e3 * floor, ours / floor, *vectors, compile_seconds)
            rows.append([name, *(f"{number:.2f}" for number in numbers)])
        header = [f"n = {n:.0e}", "step, ms", "bare, ms", "ratio", "vectors", "bare", "compile, s"]
        print(f"\n{table(header, rows)}\n\nGeometric mean ratio: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
