"""Time and memory of a solve plus its gradient, beside optimistix with a matrix-free adjoint."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from common import best_times, compiled, machine, parser, table

import kaczjax

TOLERANCE = 1e-8


def F(x, p):
    """A non-symmetric stencil."""
    padded = jnp.pad(x, 1)
    return 4 * x - padded[:-2] - 1.5 * padded[2:] + x**3 - p


def ours(method):
    def root(p):
        options = {"atol": TOLERANCE, "derivative_rtol": TOLERANCE}
        return kaczjax.solve(F, jnp.zeros_like(p), method, args=p, **options).x

    return root


def theirs(linear_solver):
    def root(p):
        # Inexact Newton steps are its fastest way to the root.
        solver = optx.Newton(1e-4, TOLERANCE, linear_solver=linear_solver(1e-2))
        adjoint = optx.ImplicitAdjoint(linear_solver(TOLERANCE))
        return optx.root_find(F, solver, jnp.zeros_like(p), p, adjoint=adjoint).value

    return root


def krylov(kind):
    return lambda rtol: kind(rtol=rtol, atol=1e-14, norm=optx.two_norm)


ROOTS = {
    "kaczjax auto": ours("auto"),
    "optimistix GMRES": theirs(krylov(lx.GMRES)),
    "optimistix BiCGStab": theirs(krylov(lx.BiCGStab)),
}


def main():
    sizes = (10**3,) if parser(__doc__).parse_args().quick else (10**5, 10**6)
    rows = []
    for n in sizes:
        p = jnp.asarray(np.random.default_rng(0).normal(size=n))
        programs = [
            compiled(jax.grad(lambda p, r=r: jnp.sum(r(p) ** 2)), p) for r in ROOTS.values()
        ]
        seconds = best_times([lambda run=run, p=p: run(p) for run, _ in programs], repeats=3)
        for name, (run, compile_seconds), warm in zip(ROOTS, programs, seconds, strict=True):
            np.testing.assert_allclose(run(p), programs[0][0](p), atol=1e-5)
            memory = run.memory_analysis()
            peak = sum(
                getattr(memory, f"{part}_size_in_bytes") for part in ("temp", "argument", "output")
            )
            rows.append(
                [f"{n:,}", name, f"{1e3 * warm:.0f}", f"{peak / 1e6:.0f}", f"{compile_seconds:.1f}"]
            )
    print(machine(), table(["n", "solver", "warm, ms", "peak, MB", "compile, s"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
