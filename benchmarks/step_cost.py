"""An ABNKAm step's time against a loop of only F, its vjp and an update; and its work memory."""

import jax
import jax.numpy as jnp
from common import best_times, compiled, geometric_mean, machine, parser, table

import kaczjax

# Steps that each run takes. All are short of convergence.
STEPS = {
    "modified_rosenbrock": 8,
    "cragg_levy": 40,
    "augmented_rosenbrock": 20,
    "powell_badly_scaled": 20,
}


def measure(name, n):
    """Seconds a step and work vectors, for ABNKAm and for the bare loop; and compile seconds."""
    system = kaczjax.problems.PAPER[name](n)
    x0, steps = jnp.asarray(system.x0), STEPS[name]

    def abnkam(x0, steps):
        sol = kaczjax.solve(system.F, x0, "abnkam", atol=0.0, max_steps=steps)
        return sol.x, sol.steps

    def bare(x0, steps):
        def step(_, x):
            f, pullback = jax.vjp(system.F, x)
            return x - 1e-12 * pullback(f)[0]

        return jax.lax.fori_loop(0, steps, step, x0)

    (ours, compile_seconds), (floor, _) = compiled(abnkam, x0, steps), compiled(bare, x0, steps)
    assert ours(x0, steps)[1] == steps
    # The difference between a run and an empty one leaves out allocation and the first evaluation.
    calls = [lambda f=f, k=k: f(x0, k) for f in (ours, floor) for k in (steps, 0)]
    seconds = best_times(calls, repeats=5 if n <= 10**6 else 2).reshape(2, 2) @ [1, -1] / steps
    vectors = [f.memory_analysis().temp_size_in_bytes / x0.nbytes for f in (ours, floor)]
    return seconds, vectors, compile_seconds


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
