"""What each stage of auto is worth: the runs that fail when it alone is taken out."""

import collections
import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from common import machine, parser, residual_norm, table, tolerance
from tqdm import tqdm

import kaczjax
from kaczjax import problems
from kaczjax._transforms import static
from kaczjax.methods._auto import STAGES, suitable


@dataclasses.dataclass(frozen=True, kw_only=True)
class Without(kaczjax.Auto):
    label: str = static("")

    def stages(self, system):
        return suitable(tuple(stage for stage in STAGES if stage.label != self.label), system)


def standard():
    rng = np.random.default_rng(0)
    for name, system in problems.STANDARD.items():
        x0 = system.x0
        starts = [x0, 0 * x0, *(k * x0 if x0.any() else x0 + k for k in (10, 100))]
        starts += [x0 + k * (1 + abs(x0)) * rng.normal(size=x0.size) for k in (0.3, 1, 3) * 3]
        for dense_limit in (100, 0):
            yield f"{name} {dense_limit}", system.F, starts, {"dense_limit": dense_limit}


def large():
    rng = np.random.default_rng(1)
    for name, build in (problems.PAPER | problems.SCALABLE).items():
        system = build(1000)
        starts = [system.x0 + k * rng.normal(size=system.x0.size) for k in (0, 1e-2, 0.1, 1)]
        yield name, system.F, starts, {}


def badly_scaled():
    for seed in range(4):
        for buses in (50, 300):
            system = problems.power_flow(buses, seed)
            yield f"power flow {buses} {seed}", system.F, [system.x0], {}
        for terms in (2, 3):
            system = problems.exponential_fit(terms, seed=seed)
            starts = [system.x0, 3 * system.x0, system.x0 / 3]
            yield f"fit {terms} {seed}", system.F, starts, {}


def radial_network(buses, seed):
    """Power flow along long chains of weak lines."""
    rng = np.random.default_rng(seed)
    lines = [(i, rng.integers(max(0, i - 8), i)) for i in range(1, buses)]
    lines += [tuple(rng.choice(buses, 2, replace=False)) for _ in range(buses // 3)]
    admittance = np.array([10 ** rng.uniform(0, 4) / (rng.uniform(0.05, 0.4) + 1j) for _ in lines])
    near, far = np.array(lines).T

    def power(x):
        angle, size = x.reshape(2, -1)
        voltage = jnp.append(1, size * jnp.exp(1j * angle))
        flow = admittance * (voltage[near] - voltage[far])
        return (voltage * (0 * voltage).at[near].add(flow).at[far].add(-flow).conj())[1:]

    flat = np.repeat([0.0, 1.0], buses - 1)
    demand = power(flat + np.repeat([3e-3, 1e-3], buses - 1) * rng.uniform(-1, 1, flat.size))
    return lambda x: power(x) - demand, [flat]


def radial():
    for seed in range(8):
        yield f"radial {seed}", *radial_network(300, seed), {}


def noisy_fits():
    """These have no root. A run counts as solved if it comes as low as SciPy's least_squares."""
    t = np.linspace(0, 3, 40)
    for seed in range(10):
        data = 2 * np.exp(-t) + np.random.default_rng(seed).normal(size=t.size)

        def F(p, data=data):
            return p[0] * jnp.exp(-p[1] * t) - data

        x0 = np.array([1.0, 3.0])
        lowest = scipy.optimize.least_squares(F, x0, ftol=1e-15, xtol=1e-15, gtol=1e-15).fun
        yield f"noisy fit {seed}", F, [x0], {"atol": (1 + 1e-13) * np.linalg.norm(lowest)}


def random_systems():
    for m, n in ((3, 3), (8, 8), (30, 30), (120, 120), (12, 8), (8, 12)):
        rng = np.random.default_rng(m * n)
        A, B, C = rng.normal(size=(3, m, n)) / n**0.5

        def terms(x, A=A, B=B, C=C):
            return A @ x + jnp.sin(2 * B @ x) + (C @ x) ** 2 / 2

        b, starts = terms(rng.normal(size=n)), list(rng.normal(size=(20, n)))
        yield f"random {m} by {n}", lambda x, terms=terms, b=b: terms(x) - b, starts, {}


def bracketed():
    starts = list(np.linspace(-9, 31, 9))
    yield "x exp(-2x)", lambda x: x * jnp.exp(-2 * x), starts, {"bounds": (-9, 31)}
    starts = list(np.linspace(-1000, 1000, 9))
    yield "plateaus", lambda x: jnp.minimum(jnp.exp(x), 3) - 2, starts, {"bounds": (-1000, 1000)}


GROUPS = (standard, large, badly_scaled, radial, noisy_fits, random_systems, bracketed)


def main():
    groups = (bracketed,) if parser(__doc__).parse_args().quick else GROUPS
    warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
    labels = list(dict.fromkeys(stage.label for stage in STAGES))
    runs, finished, lost = 0, collections.Counter(), collections.Counter()
    newtons = {"newton": kaczjax.Newton(), "newton with patience=10": kaczjax.Newton(patience=10)}
    alone = collections.Counter()
    for _, F, starts, options in tqdm([case for group in groups for case in group()]):
        F = jax.jit(F)
        for x0 in starts:
            if not 0 < (start_norm := residual_norm(F, x0)) < np.inf:
                continue
            given = {"atol": tolerance(start_norm), "max_passes": 200_000, **options}
            sol = kaczjax.solve(F, x0, **given)
            runs += 1
            for name, newton in newtons.items():
                alone[name] += bool(kaczjax.solve(F, x0, newton, **given).success)
            if sol.success:
                finished[sol.stage_name] += 1
                for label in labels[: labels.index(sol.stage_name) + 1]:
                    lost[label] += not kaczjax.solve(F, x0, Without(label=label), **given).success
        jax.clear_caches()
    rows = [[label, finished[label], lost[label]] for label in labels]
    print(machine(), table(["Stage", "runs it solves", "runs lost without it"], rows), sep="\n\n")
    print(f"\nauto solves {finished.total()} of {runs} runs.")
    for name, count in alone.items():
        print(f"Alone, {name} solves {count}.")


if __name__ == "__main__":
    main()
