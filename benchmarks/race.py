"""Race method="auto" against SciPy, optimistix and KINSOL: on 23 systems, and on 10 held out."""

import json
import math
from pathlib import Path

import held_out
import jax
import jax.numpy as jnp
import numpy as np
from common import (
    RESULTS,
    best_times,
    geometric_mean,
    machine,
    parser,
    residual_norm,
    table,
    timed,
    tolerance,
)
from matplotlib.figure import Figure
from peers import PEERS, auto
from tqdm import tqdm

from kaczjax.problems import PAPER, SCALABLE

US = "kaczjax auto"


def systems(n):
    """(name, F, x0) for the paper's five, the same from noisy starts, and the scalable ones."""
    noise = 1e-2 * np.random.default_rng(0).normal(size=n)
    paper = {name: build(n) for name, build in PAPER.items()}
    yield from ((name, system.F, system.x0) for name, system in paper.items())
    yield from ((f"{name}, noisy", system.F, system.x0 + noise) for name, system in paper.items())
    for name, build in SCALABLE.items():
        system = build(min(n, 8200) if name.endswith("2d") else n)
        yield name, system.F, system.x0


def race(F, x0, seconds, bar):
    """Warm seconds (infinite for a failure) and compile seconds, by runner."""
    F, x0 = jax.jit(F), jnp.asarray(x0)
    own_seconds = timed(lambda: F(x0))[0]
    goal = tolerance(residual_norm(F, x0))
    entries, times = {}, {}
    for name, runner in {US: auto, **PEERS}.items():
        entries[name], times[name] = runner(F, x0, goal, seconds), math.inf
        if entries[name].run is not None:
            took, x = timed(entries[name].run)
            if residual_norm(F, x) <= goal and took <= 2 * seconds:
                times[name] = took
        bar.update()
    # Only those that could be the fastest need the noise taken out of their times.
    fastest = min(times[name] for name in PEERS)
    close = [n for n, took in times.items() if took < math.inf and (n == US or took < 5 * fastest)]
    if close:
        again = best_times([entries[name].run for name in close], repeats=3)
        times |= {name: min(took, times[name]) for name, took in zip(close, again, strict=True)}
    compiles = {name: entry.compile_seconds for name, entry in entries.items()}
    return {"warm": times, "compile": compiles, "compile F": own_seconds}


def time_to_first(result, name):
    """Compiling and one run; infinite for a failure. SciPy and KINSOL also wait for F's own jit."""
    waits_for_f = name.startswith(("SciPy", "KINSOL"))
    return result["compile"][name] + waits_for_f * result["compile F"] + result["warm"][name]


def summarise(results):
    rows, speedups = [], {}
    for system, result in results.items():
        times = result["warm"]
        peer = min(PEERS, key=times.get)
        if times[peer] < math.inf:
            speedups[system] = times[peer] / times[US]
        cells = [
            f"{1e3 * times[name]:.1f}" if times[name] < math.inf else "fails" for name in times
        ]
        rows.append([system, *cells, f"{speedups[system]:.2f}" if system in speedups else ""])
    names = [US, *PEERS]
    solved = [sum(r["warm"][name] < math.inf for r in results.values()) for name in names]
    compiles = [np.median([r["compile"][name] for r in results.values()]) for name in names]
    rows.append(["**solved**", *solved, ""])
    rows.append(["**median compile, s**", *(f"{seconds:.1f}" for seconds in compiles), ""])
    firsts = [np.median([time_to_first(r, name) for r in results.values()]) for name in names]
    rows.append(["**median time to the first solution, s**", *(f"{s:.2f}" for s in firsts), ""])
    both = [speedup for speedup in speedups.values() if speedup > 0]
    return "\n\n".join([
        table(["Warm time, ms", *names, "fastest peer / ours"], rows),
        f"Geometric mean of the speed-up: {geometric_mean(both):.2f}, over {len(both)} systems.",
        f"Worst: {min(speedups.values()):.2f}, on {min(speedups, key=speedups.get)}.",
        f"We lose on: {'; '.join(s for s, speedup in speedups.items() if speedup < 1) or 'none'}.",
    ])  # fmt: skip


def draw_profile(results, path):
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    factors = np.geomspace(1, 1000, 400)
    for name in [US, *PEERS]:
        times = [(r["warm"][name], min(r["warm"].values())) for r in results.values()]
        behind = np.array([own / best for own, best in times if own < math.inf])
        within = (behind[:, None] <= factors).sum(axis=0)
        axes.step(factors, within, where="post", label=name, linewidth=3 if name == US else 1.5)
    axes.set(
        xscale="log",
        xlabel="time, as a multiple of the fastest solver's",
        ylabel=f"systems solved, of {len(results)}",
        ylim=(0, len(results) + 0.5),
    )
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seconds", type=float, default=5, help="the time limit for a cell")
    arguments.add_argument("--only", default="", help="race the systems whose name contains this")
    arguments.add_argument("--output", type=Path, default=RESULTS)
    options = arguments.parse_args()
    n = 2000 if options.quick else 100_000
    seconds = min(options.seconds, 0.5) if options.quick else options.seconds

    options.output.mkdir(parents=True, exist_ok=True)
    groups = {}
    for title, field in (("Used in tuning", systems(n)), ("Held out", held_out.systems(n))):
        field = [entry for entry in field if options.only in entry[0]][
            :: 12 if options.quick else 1
        ]
        with tqdm(total=len(field) * (1 + len(PEERS)), unit="cell") as bar:
            for name, F, x0 in field:
                bar.set_description(name)
                groups.setdefault(title, {})[name] = race(F, x0, seconds, bar)
                (options.output / "race.json").write_text(json.dumps(groups, indent=1))
    results = {name: result for group in groups.values() for name, result in group.items()}
    draw_profile(results, options.output / "race.png")
    print(machine())
    for title, group in groups.items():
        print("", title, summarise(group), sep="\n\n")


if __name__ == "__main__":
    main()
