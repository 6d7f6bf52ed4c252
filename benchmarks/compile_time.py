"""Tracing and compiling under jit, with the default rule, beside optimistix.

tests/test_program_size.py puts a budget on the counts that these times follow.
"""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from common import compiled, machine, parser, table

import kaczjax

TIMES = np.linspace(0, 4, 32)


def stencil(x):
    """Each F here has one tanh, and no solver has any. So they count the copies of F."""
    return 4 * x - jnp.roll(x, 1) + jnp.tanh(x) ** 3 - 2


def misfit(x):
    return x[0] * jnp.tanh(x[1] * TIMES) + x[2] - np.sqrt(TIMES)


def ours(method="auto", **options):
    return lambda F, x0: kaczjax.solve(F, x0, method, **options).x


def our_fit(F, x0):
    return kaczjax.least_squares(F, x0).x


def newton(F, x0):
    linear = lx.BiCGStab(1e-6, 1e-12) if x0.size > 100 else lx.AutoLinearSolver(well_posed=None)
    solver = optx.Newton(1e-8, 1e-8, linear_solver=linear)
    return optx.root_find(lambda x, _: F(x), solver, x0, throw=False).value


def levenberg_marquardt(F, x0):
    solver = optx.LevenbergMarquardt(1e-8, 1e-8)
    return optx.least_squares(lambda x, _: F(x), solver, x0, throw=False).value


def through_a_scan(solver):
    """The gradient of 100 implicit Euler steps by their rates."""

    def total(rates, F):
        def advance(y, _):
            return solver(lambda z: z - y + 0.01 * rates * F(z), y), None

        return jax.lax.scan(advance, jnp.zeros_like(rates), length=100)[0].sum()

    return lambda F, rates: jax.grad(total)(rates, F)


# name: (ours, optimistix's, F, the unknowns)
PROGRAMS = {
    "auto, 3": (ours(), newton, stencil, 3),
    "auto, 50": (ours(), newton, stencil, 50),
    "auto, 100,000": (ours(), newton, stencil, 100_000),
    "abnkam, 100,000": (ours("abnkam"), newton, stencil, 100_000),
    "abnkam with atol, 100,000": (ours("abnkam", atol=1e-8), newton, stencil, 100_000),
    "gradient through a scan, 3": (through_a_scan(ours()), through_a_scan(newton), stencil, 3),
    "least_squares, 3": (our_fit, levenberg_marquardt, misfit, 3),
}


def kernels(executable):
    return executable.as_text().count(" fusion(")


def vectors(executable, x0):
    return executable.memory_analysis().temp_size_in_bytes / x0.nbytes


def cold(solver, F, x0):
    jax.clear_caches()
    return compiled(lambda x0: solver(F, x0), x0)


def main():
    quick = parser(__doc__).parse_args().quick
    rows = []
    for name, (*solvers, F, n) in list(PROGRAMS.items())[: 1 if quick else None]:
        x0 = jnp.ones(n)
        turns = [[cold(solver, F, x0) for solver in solvers] for _ in range(1 if quick else 5)]
        programs = [program for program, _ in turns[0]]
        np.testing.assert_allclose(*(program(x0) for program in programs), rtol=1e-5)
        own, peer = np.min([[seconds for _, seconds in turn] for turn in turns], axis=0)
        counts = " / ".join(str(kernels(program)) for program in programs)
        memory = " / ".join(f"{vectors(program, x0):.1f}" for program in programs) * (n > 100)
        rows.append([name, f"{own:.2f} / {peer:.2f}", f"{own / peer:.1f}", counts, memory])
    header = ["Program and unknowns: ours / optimistix", "seconds", "ratio", "kernels", "vectors"]
    print(machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
