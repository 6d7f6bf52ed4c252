"""Run several methods on one system, side by side."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax

from ._display.plots import plot_histories
from ._display.tables import html_table, text_table
from ._driver.run import is_transformed
from ._driver.setup import Setup
from ._entry import public
from ._inputs.checks import check_count, check_number
from ._inputs.layout import PyTree
from ._solution import Solution, Status
from ._solve import engine_of, setup_of
from .methods import Method, resolve

_HEADER = ("method", "status", "steps", "passes", "|F(x)|", "time (s)", "compile (s)", "speed-up")
_LONG_SECONDS = 1.0  # a run this long is timed once


class Entry(NamedTuple):
    """One method's run. `compile_seconds` is near zero if the solver was compiled before."""

    solution: Solution
    seconds: float
    compile_seconds: float
    timed_out: bool


class Comparison(Mapping[str, Entry]):
    """The entries by method. It prints as a table, in Jupyter too."""

    def __init__(self, entries: dict[str, Entry]) -> None:
        self._entries = entries

    def __getitem__(self, label: str) -> Entry:
        return self._entries[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def speedup(self, label: str) -> float:
        """As in the paper, this method's time over the first method's. NaN if either failed."""
        entry, first = self[label], next(iter(self.values()))
        solved = entry.solution.success and first.solution.success
        return entry.seconds / first.seconds if solved else math.nan

    def plot(self) -> Any:
        """Draw convergence, momentum and block size of all the methods; return the figure."""
        return plot_histories({label: entry.solution.history for label, entry in self.items()})

    def __repr__(self) -> str:
        return text_table(self._header(), self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._header(), self._rows())

    def _header(self) -> list[str]:
        return [*_HEADER[:-1], f"{_HEADER[-1]} of {next(iter(self))}"]

    def _rows(self) -> list[list[str]]:
        rows = []
        for label, (solution, seconds, compile_seconds, timed_out) in self.items():
            status = "time limit" if timed_out else Status(int(solution.status)).name
            speedup = self.speedup(label)
            rows.append([
                label,
                status if solution.success else f"FAILED: {status}",
                str(solution.steps),
                str(solution.passes),
                f"{solution.residual_norm:.1e}",
                f"{seconds:.3g}",
                f"{compile_seconds:.2f}",
                "-" if math.isnan(speedup) else f"{speedup:.3g}",
            ])  # fmt: skip
        return rows


@public
def compare(
    F: Callable[..., Any],
    x0: PyTree,
    methods: Iterable[str | Method] | Mapping[str, str | Method] = (
        "abnkam",
        "abnk2",
        "mrbnk",
        "auto",
    ),
    *,
    repeats: int = 3,
    time_limit: float = math.inf,
    history: int = 1000,
    **options: Any,
) -> Comparison:
    """Solve with each method, and report steps, warm time, compile time and speed-up.

    Args:
        F: As in `solve`.
        x0: As in `solve`.
        methods: Names or method objects, or a mapping from your own labels to those.
        repeats: The time is the least of this many runs. A run of over a second is not repeated.
        time_limit: The seconds after which a run is stopped, and counts as a failure.
        history: The iterates recorded for `plot()`. The times include recording them.
        **options: Passed to `start` for every method.

    >>> result = kaczjax.compare(lambda x: x**3 - 8, [1.0, 3.0], ["abnkam", "auto"])
    >>> bool(result["auto"].solution.success)
    True
    """
    check_count("repeats", repeats, least=1)
    check_number("time_limit", time_limit, "positive", lambda v: v > 0)
    setups = {
        label: setup_of(F, x0, method, False, history=history, **options)
        for label, method in _labelled(methods).items()
    }
    if not setups:
        raise ValueError("methods is empty: there is nothing to compare.")
    if is_transformed(setups):
        raise TypeError("compare reads a clock, so it cannot run inside jit, vmap or grad.")
    return Comparison(
        {label: _measure(setup, repeats, time_limit) for label, setup in setups.items()}
    )


def _labelled(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        return dict(methods)
    labelled: dict[str, Any] = {}
    for given in [methods] if isinstance(methods, str | Method) else methods:
        method: Any = resolve(given, {})
        changed = [
            f"{field.name}={value}" if isinstance(value, int | float | str) else field.name
            for field in dataclasses.fields(method)
            if (value := getattr(method, field.name)) is not field.default
        ]
        label = f"{method.name}({', '.join(changed)})" if changed else method.name
        labelled[f"{label} #{len(labelled) + 1}" if label in labelled else label] = method
    return labelled


def _measure(setup: Setup, repeats: int, time_limit: float) -> Entry:
    def run(seconds: float) -> Entry:
        """Its `compile_seconds` leave out tracing."""
        compiles: list[float] = []

        def listen(event: str, duration_secs: float, **_: Any) -> None:
            if event.endswith("backend_compile_duration"):
                compiles.append(duration_secs)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            started = time.perf_counter()
            state = engine_of(setup).run_to_end(setup, seconds=seconds)
            solution = jax.block_until_ready(engine_of(setup).solution_of(setup, state))
            took = time.perf_counter() - started
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
        return Entry(solution, took, sum(compiles), bool(state.fetch().can_go_on(setup.limits)))

    # One slice compiles the first stage. A run that compiles more is timed again.
    cold, warm = run(0), run(0)
    compile_seconds = max(cold.seconds - warm.seconds, 0)
    entry = run(time_limit)
    while entry.compile_seconds:
        cold, entry = entry, run(time_limit)
        compile_seconds += max(cold.seconds - entry.seconds, cold.compile_seconds)
    seconds = entry.seconds
    for _ in range(0 if entry.timed_out or seconds > _LONG_SECONDS else repeats - 1):
        seconds = min(seconds, run(math.inf).seconds)
    return entry._replace(seconds=seconds, compile_seconds=compile_seconds)
