"""Solve the five problems of the ABNKAm paper, in float64 and to the paper's tolerance."""

import argparse
import sys
from collections.abc import Sequence

import jax

from ._compare import compare
from ._solution import Status
from .methods import METHODS, resolve
from .problems import PAPER

_LINE = "{:<22}{:>9}  {:<12}{:>7}{:>10}{:>10}{:>13}"


def _size(text: str) -> int:
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m kaczjax", description=__doc__)
    parser.add_argument(
        "-p", "--problem", choices=list(PAPER), action="append", help="default: all"
    )
    parser.add_argument("-n", "--size", type=_size, default=100_000, help="default: 1e5")
    parser.add_argument("-m", "--method", default="abnkam", help=f"one of {', '.join(METHODS)}")
    options = parser.parse_args(argv)

    with jax.enable_x64():
        try:
            method = resolve(options.method, {})
            systems = {name: PAPER[name](options.size) for name in options.problem or PAPER}
        except ValueError as error:
            parser.error(str(error))
        print(
            _LINE.format(method.name, "n", "status", "steps", "residual", "time (s)", "compile (s)")
        )
        failures = 0
        for name, system in systems.items():
            tuned = resolve(method, {"theta": system.theta} if hasattr(method, "theta") else {})
            (entry,) = compare(
                system.F, system.x0, [tuned], atol=1e-6, rtol=1e-8, history=0
            ).values()
            solution = entry.solution
            outcome = (Status(int(solution.status)).name, int(solution.steps))
            figures = (f"{solution.residual_norm:.1e}", f"{entry.seconds:.3f}")
            print(
                _LINE.format(
                    name, options.size, *outcome, *figures, f"{entry.compile_seconds:.2f}"
                ),
                flush=True,
            )
            failures += not solution.success
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
