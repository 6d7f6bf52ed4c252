"""What a Jacobian's structure gains, what looking for it costs, and how a band scales."""

import functools

import jax
import jax.numpy as jnp
import networks
import numpy as np
from common import best_times, compiled, machine, parser, table, timed
from pypower.api import newtonpf, ppoption

import kaczjax
from kaczjax._linear.sparse.analysis import analyse
from kaczjax.problems import PAPER, SCALABLE


def power_flow(quick):
    cases = {name: networks.pypower_case(name) for name in ["case118", "case300"][quick:]}
    for buses in () if quick else (1000, 3000, 10_000):
        cases[f"near-radial, {buses:,}"] = networks.generated(buses, loops=0.02)
        cases[f"meshed, {buses:,}"] = networks.generated(buses, loops=0.5)
    rows, settings = [], ppoption(VERBOSE=0)
    for name, network in cases.items():
        F, x0, voltages = networks.equations(network)
        ours = functools.partial(kaczjax.solve, F, x0)
        theirs = functools.partial(newtonpf, *network, settings)
        first, sol = timed(ours)
        voltage, has_converged, _ = theirs()
        assert has_converged and sol.success, name
        assert np.abs(voltages(sol.x) - voltage).max() < 1e-6, name
        own, to_tolerance, peer = best_times([ours, functools.partial(ours, atol=1e-8), theirs])
        times = (f"{1e3 * seconds:.0f}" for seconds in (own, to_tolerance, peer))
        rows.append([name, *times, f"{own / peer:.2f}", f"{first:.1f}"])
    return table(["Buses", "ms", "with atol", "PYPOWER", "ratio", "first call, s"], rows)


def bratu_3d(u):
    padded, total = jnp.pad(u, 1), 6 * u - 6 / (len(u) + 1) ** 2 * jnp.exp(u)
    for axis in range(3):
        total -= sum(jnp.roll(padded, k, axis)[1:-1, 1:-1, 1:-1] for k in (1, -1))
    return total


def time_lost(quick):
    n, side = (200, 12) if quick else (2000, 40)
    matrix = jnp.asarray(np.random.default_rng(0).normal(size=(n, n)) / (2 * n**0.5))
    integral = PAPER["h_equation"](50 * n)
    systems = {
        f"dense layer, {n:,}": (lambda x: x - jnp.tanh(matrix @ x + 1), np.zeros(n)),
        f"H-equation, {50 * n:,}": (integral.F, integral.x0),
        f"Bratu, {side}^3": (bratu_3d, np.zeros((side,) * 3)),
    }
    rows = []
    for name, (F, x0) in systems.items():
        calls = [
            functools.partial(kaczjax.solve, F, x0, linear_solver=choice)
            for choice in ("auto", "krylov")
        ]
        first = []
        for call in calls:
            jax.clear_caches()
            first.append(timed(call)[0])
        warm = best_times(calls)
        rows.append([name, f"{warm[0] / warm[1]:.2f}", f"{first[0] / first[1]:.2f}"])
    return table(['Time over that of "krylov"', "warm", "first call"], rows)


def scaling(quick):
    rows = []
    for name in ("troesch", "countercurrent_reactors_1"):
        calls, sizes, steps = [], [], []
        for n in (1000, 10_000) if quick else (100_000, 1_000_000):
            system = SCALABLE[name](n)
            solve, _ = compiled(functools.partial(kaczjax.solve, system.F, atol=1e-6), system.x0)
            calls.append(functools.partial(solve, jnp.asarray(system.x0)))
            steps.append(int(calls[-1]().raise_if_failed().steps))
            sizes.append(solve.memory_analysis().temp_size_in_bytes)
        times = best_times(calls, repeats=3)
        ratios = (f"{pair[1] / pair[0]:.1f}" for pair in (times, sizes))
        rows.append([name, *ratios, f"{steps[0]}, then {steps[1]}"])
    return table(["At ten times the size", "time", "memory", "steps"], rows)


def shuffled_meshes(quick):
    """Bratu's problem with its equations in order, and at random."""
    rows = []
    for side in (20,) if quick else (200, 632):
        system = SCALABLE["bratu_2d"](side**2)
        x0, figures = np.ravel(system.x0), []
        for order in (np.arange(x0.size), np.random.default_rng(0).permutation(x0.size)):

            def F(x, order=order, system=system):
                return system.F(x.reshape(np.shape(system.x0))).ravel()[order]

            pattern = kaczjax.jacobian_pattern(F, x0)
            solve = functools.partial(
                kaczjax.solve, F, x0, "newton", linear_solver="sparse", rtol=1e-8
            )
            solve().raise_if_failed()
            figures.append([functools.partial(analyse, pattern, may_border=True), solve])
        times = best_times(
            [call for pair in zip(*figures, strict=True) for call in pair], repeats=2
        )
        rows.append([f"{side} by {side}", *(f"{times[k]:.2f}; {times[k + 1]:.2f}" for k in (0, 2))])
    return table(["Seconds: in order; shuffled", "analysis of the pattern", "warm solve"], rows)


def main():
    quick = parser(__doc__).parse_args().quick
    print(machine())
    for part in (power_flow, time_lost, scaling, shuffled_meshes):
        print("", part(quick), sep="\n", flush=True)


if __name__ == "__main__":
    main()
