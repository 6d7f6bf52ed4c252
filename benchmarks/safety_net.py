"""Which runs `auto` solves, beside the record of the last release in safety_net.json."""

import json
import warnings
from pathlib import Path

import held_out
import jax
import numpy as np
import race
import stages
from common import machine, parser, residual_norm, table, tolerance

import kaczjax

RECORD = Path(__file__).with_suffix(".json")  # the runs that failed


def far():
    for name, system in kaczjax.problems.STANDARD.items():
        x0 = system.x0
        starts = [x0, *(k * x0 if x0.any() else x0 + k for k in (10, 100))]
        yield f"far {name}", system.F, starts, {}


def raced():
    for name, F, x0 in (*race.systems(100_000), *held_out.systems(100_000)):
        yield name, F, [x0], {"max_passes": 10_000}


def outcomes(group, rule):
    """Whether each run succeeds, by its name."""
    for name, F, starts, options in group():
        F = jax.jit(F)
        for k, x0 in enumerate(starts):
            start_norm = residual_norm(F, x0)
            if 0 < start_norm < np.inf and (rule == "atol" or "atol" not in options):
                given = {"atol": tolerance(start_norm)} if rule == "atol" else {}
                sol = kaczjax.solve(F, x0, **{"max_passes": 200_000, **given, **options})
                yield f"{group.__name__}/{name}/{k}", bool(sol.success)
        jax.clear_caches()


def main():
    options = parser(__doc__)
    options.add_argument("--rules", nargs="+", default=["atol", "default"])
    options.add_argument("--record", action="store_true", help="replace the record with this run")
    given = options.parse_args()
    warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
    record, rows, lost = json.loads(RECORD.read_text()), [], []
    for rule in given.rules:
        before, record[rule] = set(record[rule]), []
        for group in (stages.bracketed,) if given.quick else (far, raced, *stages.GROUPS):
            runs = dict(outcomes(group, rule))
            failed = [name for name, success in runs.items() if not success]
            record[rule] += failed
            lost += [f"{rule}: {name}" for name in failed if name not in before]
            counts = len(runs), len(runs) - len(failed), len(runs.keys() - before)
            rows.append([group.__name__, rule, *counts])
    print(machine(), table(["Group", "rule", "runs", "solved", "on record"], rows), sep="\n\n")
    print("\nLost:", *lost or ["none"], sep="\n")
    if given.record and not given.quick:
        RECORD.write_text(json.dumps(record, indent=0) + "\n")


if __name__ == "__main__":
    main()
