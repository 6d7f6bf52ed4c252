"""What the default stopping rule costs, beside a run that stops at its target for |F| alone."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import best_times, compiled, machine, parser, residual_norm, table

import kaczjax
from kaczjax.problems import PAPER, SCALABLE, STANDARD


def solver(F, x0, method, by_default):
    options = {} if by_default else {"atol": 1e-10 * min(1, residual_norm(F, x0))}
    return lambda x0: kaczjax.solve(F, x0, method, max_passes=200_000, **options)


def passes(systems, method):
    """The successes by each rule, and the extra passes where both succeed."""
    pairs = [
        [solver(s.F, s.x0, method, by_default)(s.x0) for by_default in (True, False)]
        for s in systems
    ]
    both = np.array(
        [[sol.passes for sol in pair] for pair in pairs if all(s.success for s in pair)]
    )
    extra = both[:, 0] - both[:, 1]
    solved = [sum(bool(pair[k].success) for pair in pairs) for k in (0, 1)]
    return [
        *solved,
        *(f"{value:.0f}" for value in (np.median(both[:, 1]), np.median(extra), extra.max())),
    ]


def resources(method, n):
    """Warm time, compile time and work vectors, by default and with atol."""
    system = PAPER["modified_rosenbrock"](n)
    x0 = jnp.asarray(system.x0)
    solvers = [solver(system.F, x0, method, by_default) for by_default in (True, False)]
    runs, seconds = zip(*(compiled(lambda x0, s=s: s(x0).x, x0) for s in solvers), strict=True)
    warm = 1e3 * best_times([lambda run=run: run(x0) for run in runs])
    vectors = [run.memory_analysis().temp_size_in_bytes / x0.nbytes for run in runs]
    return [" / ".join(f"{value:.1f}" for value in pair) for pair in (warm, seconds, vectors)]


def main():
    quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
    groups = {
        ("standard", "auto"): list(STANDARD.values()),
        ("scalable, n = 1,000", "auto"): [build(1000) for build in SCALABLE.values()],
        ("paper's, n = 1,000", "abnkam"): [build(1000) for build in PAPER.values()],
    }
    rows = []
    for (name, method), systems in groups.items():
        systems = systems[:1] if quick else systems
        rows.append([f"{len(systems)} {name}", method, *passes(systems, method)])
        jax.clear_caches()
    header = ["Systems", "method", "solved", "with atol", "its passes", "extra", "most extra"]
    n = 10**4 if quick else 10**5
    costs = [[method, *resources(method, n)] for method in ("auto", "abnkam")]
    cost_header = [f"n = {n:,}: default / atol", "warm, ms", "compile, s", "vectors"]
    print(machine(), table(header, rows), table(cost_header, costs), sep="\n\n")


if __name__ == "__main__":
    main()
