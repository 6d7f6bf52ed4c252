"""The first call outside jit, nearly all tracing and compiling, beside optimistix's Newton."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import geometric_mean, machine, parser, table, timed
from compile_time import newton, ours


def stencil(n):
    return lambda x: 4 * x - jnp.roll(x, 1) + jnp.tanh(x) ** 3 - 2, jnp.zeros(n)


def written_out(n):
    def F(x):
        rows = [
            (4 + i / n) * x[i] - x[i - 1] * jnp.sin(x[(7 * i + 3) % n]) + jnp.tanh(x[i]) ** 3 - 2
            for i in range(n)
        ]
        return jnp.stack(rows)

    return F, jnp.zeros(n)


def in_pieces(count):
    """The stencil, on a dict of arrays of three unknowns."""
    whole, x0 = stencil(3 * count)
    names = [f"piece {k:02}" for k in range(count)]

    def cut(x):
        return dict(zip(names, jnp.split(x, count), strict=True))

    return lambda x: cut(whole(jnp.concatenate([x[name] for name in names]))), cut(x0)


def cold(solver, F, x0):
    """The seconds of a call in a process that has used JAX, and holds nothing compiled."""
    jax.clear_caches()
    seconds, x = timed(lambda: solver(F, x0))
    assert all(np.abs(leaf).max() < 1e-7 for leaf in jax.tree.leaves(F(x)))
    return seconds


def least(trials, repeats):
    return np.min([[cold(*trial) for trial in trials] for _ in range(repeats)], axis=0)


def copies(solver, F, x0):
    """The copies of F in all that a first call compiles. Each has one tanh, and we have none."""
    jax.clear_caches()
    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_dump_ir_to", folder)
        solver(F, x0)
        jax.config.update("jax_dump_ir_to", "")
        return sum(path.read_text().count("stablehlo.tanh") for path in Path(folder).glob("*.mlir"))


def main():
    quick = parser(__doc__).parse_args().quick
    repeats, sizes = (1, (3,)) if quick else (3, (3, 30, 100, 1000, 10_000))
    solvers = (ours(atol=1e-8), ours(), newton)
    systems = {f"{n:,} unknowns": stencil(n) for n in sizes}
    systems["rows written out"] = written_out(6 if quick else 60)
    times = {
        name: least([(s, *system) for s in solvers], repeats) for name, system in systems.items()
    }
    rows = [[name, *(f"{v:.2f}" for v in (*row, *row[:2] / row[2]))] for name, row in times.items()]
    header = ["Seconds", "atol", "default rule", "optimistix", "ratio, atol", "ratio, default"]
    means = [geometric_mean(row[k] / row[2] for row in list(times.values())[:-1]) for k in (0, 1)]
    print(machine(), table(header, rows), sep="\n\n")
    print(f"\nGeometric means on the stencil: {means[0]:.2f} with atol, {means[1]:.2f} by default.")
    print("Copies of F:", *(copies(solver, *stencil(30)) for solver in solvers))

    rows = []
    for name, solver in zip(("atol", "default rule"), solvers, strict=False):
        pieces, whole = least([(solver, *in_pieces(40)), (solver, *stencil(120))], repeats)
        rows.append([name, *(f"{v:.2f}" for v in (pieces, whole, pieces / whole))])
    print(f"\n{table(['Seconds', '40 arrays', 'one array', 'ratio'], rows)}")


if __name__ == "__main__":
    main()
