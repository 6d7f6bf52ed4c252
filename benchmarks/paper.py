"""Rebuild the five tables and four figures of Ding, Wang and Zou, arXiv:2603.26381."""

from pathlib import Path

import numpy as np
from common import RESULTS, machine, parser, table
from matplotlib.figure import Figure
from tqdm import tqdm

import kaczjax
from kaczjax.problems import PAPER

TOLERANCES = {"atol": 1e-6, "rtol": 1e-8}
METHODS = ("abnkam", "abnk2", "rb-cnk", "mrbnk", "ngrkm", "mrnk", "nurk")
_ = None  # the paper's dash: no root in 1e5 steps, or out of memory
PRINTED = {
    "modified_rosenbrock": {
        10**3: (9, 2913, 124, 88, 61567, 61736, _),
        10**4: (9, 2913, 124, 90, _, _, _),
        10**5: (9, 2913, 126, 90, _, _, _),
        10**6: (9, _, 126, 90, _, _, _),
    },
    "cragg_levy": {
        10**3: (169, 322, 399, 288, _, _, _),
        10**4: (184, 350, 428, 313, _, _, _),
        10**5: (186, 375, 460, 330, _, _, _),
        10**6: (185, 386, 470, 332, _, _, _),
    },
    "h_equation": {
        1000: (30, 45, 155, 41, 16598),
        5000: (31, 47, 147, 47, 85595),
        10_000: (32, 48, 158, 43, _),
        50_000: (33, 48, 169, 43, _),
        100_000: (33, 49, 167, 43, _),
    },
    "augmented_rosenbrock": {
        10**3: (24, _, _, 104, 99046),
        10**4: (24, _, 83, 120, _),
        10**5: (24, _, 82, 105, _),
        10**6: (24, _, 83, 102, _),
    },
    "powell_badly_scaled": {
        10**3: (25, _, _, _, _),
        10**4: (28, _, _, _, _),
        10**5: (28, _, _, _, _),
        10**6: (28, _, _, _, _),
    },
}


def run(system, method, seconds, x0=None, **options):
    if method in ("abnkam", "abnk2", "mrbnk"):
        options["theta"] = system.theta
    start = system.x0 if x0 is None else x0
    options = {"history": 0, "time_limit": seconds, **TOLERANCES, **options}
    return kaczjax.compare(system.F, start, [method], **options)[method]


def outcome(entry):
    if entry.solution.success:
        return str(entry.solution.steps)
    return "time" if entry.timed_out else "–"  # noqa: RUF001


def counts_table(name, sizes, seconds, bar):
    rows = []
    for n in sizes:
        system, printed, entries = PAPER[name](n), PRINTED[name][n], []
        for method in METHODS[: len(printed)]:
            bar.set_description(f"{name}, {n}, {method}")
            entries.append(run(system, method, seconds))
            bar.update()
        steps = [f"{outcome(e)} / {p or '–'}" for e, p in zip(entries, printed, strict=True)]  # noqa: RUF001
        times = [
            f"{1e3 * e.seconds:.3g} ({e.seconds / entries[0].seconds:.1f})".replace("e+0", "e")
            if e.solution.success
            else ""
            for e in entries
        ]
        rows += [[f"{n:,}", "steps", *steps], ["", "ms (SU)", *times]]
    return table(["n", "", *METHODS[: len(printed)]], rows)


def perturbation_table(seconds):
    rows = []
    for name, build in PAPER.items():
        system, noise = build(1000), np.random.default_rng(0).normal(size=1000)
        starts = [system.x0 + size * noise for size in (0, 1e-8, 1e-2)]
        runs = [run(system, method, seconds, x0) for method in ("abnkam", "auto") for x0 in starts]
        rows.append([name, *map(outcome, runs)])
    header = [f"{method}, {size}" for method in ("abnkam", "auto") for size in (0, "1e-8", "1e-2")]
    return table(["Steps at n = 1000; method, noise on x0", *header], rows)


def misprint_table(seconds):
    rosenbrock, augmented = PAPER["modified_rosenbrock"](1000), PAPER["augmented_rosenbrock"](1000)
    as_printed = kaczjax.problems.System(
        lambda x: augmented.F(x).at[1::4].set(1 - 4 * x[::4]), augmented.x0, "as printed"
    )
    runs = {
        "modified Rosenbrock, abnkam, fallback=False": run(
            rosenbrock, "abnkam", seconds, fallback=False
        ),
        "augmented Rosenbrock with 1 - 4x, abnkam": run(as_printed, "abnkam", seconds),
        "augmented Rosenbrock with 1 - 4x, abnk2": run(as_printed, "abnk2", seconds),
    }
    return table(["As printed, n = 1000", "steps"], [[k, outcome(v)] for k, v in runs.items()])


def traces(name, n, methods, seconds):
    system = PAPER[name](n)
    # As in the paper, the error is measured from an accurate ABNKAm solution.
    root = kaczjax.solve(system.F, system.x0, "abnkam", theta=system.theta, atol=1e-11).x
    options = {"history": 100_001, "known_root": root}
    return {method: run(system, method, seconds, **options) for method in methods}


LABELS = {"residual_norm": "|F(x)|", "error": "|x - x*|", "momentum": "momentum β"}


def draw(path, title, entries, panels):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    figure.suptitle(title)
    for axes, (quantity, against) in zip(figure.subplots(1, 2), panels, strict=True):
        for method, (solution, seconds, *_) in entries.items():
            steps = np.arange(int(solution.steps) + 1)
            values = np.asarray(getattr(solution.history, quantity))[: steps.size]
            if quantity == "momentum":
                if method == "abnkam":
                    axes.plot(steps, values, ".-")
                continue
            # Compiled steps cannot be timed one by one, so the run's time is spread evenly.
            where = steps + 1 if against == "step + 1" else (steps + 1) * seconds / steps.size
            front = {"zorder": 3, "linewidth": 2} if method == "abnkam" else {"linewidth": 0.8}
            axes.loglog(where, values, label=method, **front)
        axes.set(xlabel=against, ylabel=LABELS[quantity])
        if axes.dataLim.ymax > 1e8:  # a run that diverges must not flatten the others
            axes.set_ylim(axes.dataLim.minposy / 3, 1e5)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    figure.savefig(path, dpi=100)


def figures(output, seconds, quick):
    by_step = [("residual_norm", "step + 1"), ("error", "step + 1")]
    entries = traces("modified_rosenbrock", 1000, METHODS[: 2 if quick else 7], seconds)
    draw(output / "rosenbrock.png", "Modified Rosenbrock, n = 1,000", entries, by_step)
    n = 1000 if quick else 10_000
    entries = traces("h_equation", n, METHODS[: 2 if quick else 4], seconds)
    draw(
        output / "h_equation.png",
        f"H-equation, n = {n:,}",
        entries,
        [by_step[1], ("momentum", "step")],
    )
    entries = traces("powell_badly_scaled", 1000, METHODS[: 2 if quick else 5], seconds)
    for quantity, name in (("residual_norm", "residual"), ("error", "error")):
        panels = [(quantity, "step + 1"), (quantity, "seconds")]
        draw(output / f"powell_{name}.png", "Powell badly scaled, n = 1,000", entries, panels)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seconds", type=float, help="limit for a cell; 30, or 1 if quick")
    arguments.add_argument("--output", type=Path, default=RESULTS)
    options = arguments.parse_args()
    seconds = options.seconds or (1 if options.quick else 30)
    options.output.mkdir(parents=True, exist_ok=True)

    sizes = {name: list(rows)[: 1 if options.quick else None] for name, rows in PRINTED.items()}
    cells = sum(len(PRINTED[name][n]) for name in sizes for n in sizes[name])
    parts = [machine(), f"Steps: ours / the paper's. Time limit {seconds} s."]
    with tqdm(total=cells + 2, unit="cell") as bar:
        for name in PRINTED:
            parts += [f"### {name}", counts_table(name, sizes[name], seconds, bar)]
        bar.set_description("perturbed starts and misprints")
        if not options.quick:
            parts += [perturbation_table(seconds), misprint_table(seconds)]
        bar.update()
        bar.set_description("figures")
        figures(options.output, seconds, options.quick)
        bar.update()
    (options.output / "paper.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(*parts, f"Tables and figures are in {options.output}.", sep="\n\n")


if __name__ == "__main__":
    main()
