"""Drive a run to its end in slices, so that it can be watched and interrupted."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._inputs.checks import LARGEST_COUNT
from .._inputs.constraints import Projection
from .._transforms import CACHE_SIZE, bounded_jit, constant, is_staging, is_traced
from ..methods._contract import State
from .loop import Limits
from .program import NEVER, Gauge, Plan, advance, advance_in_place, begin, gauge
from .report import Report, report

_SLICE_SECONDS = 0.25
_FIRST_SLICE_PASSES = 4
_FASTEST_GROWTH = 4
_QUICK_PASSES = np.int32(20_000)  # of a cheap F: a fraction of a second
_QUICK_SIZE = 100


@dataclass(frozen=True)
class Watch:
    """Who is told of a run's progress."""

    callback: Callable[[int, float], Any] | None = None
    every: int = 1
    bar: Any = None

    def next_stop(self, steps: Any) -> Any:
        return NEVER if self.callback is None else (steps // self.every + 1) * self.every

    def notify(self, last_steps: Any, now: Gauge) -> None:
        steps, norm = int(now.steps), float(now.residual_norm)
        if self.bar is not None:
            self.bar.show(steps, int(now.passes), norm)
        if self.callback is not None and steps > last_steps and steps % self.every == 0:
            self.callback(steps, norm)

    def close(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()


UNWATCHED = Watch()


def is_transformed(*trees: Any) -> bool:
    return is_traced(trees) or is_staging()


def run_to_end(plan: Plan, watch: Watch, transformed: bool) -> Report:
    if not transformed and watch is UNWATCHED and _is_tiny(plan):
        # Passing the state in and out of compiled code would cost more than the solve.
        arrays, running = _in_one_call(plan)
        if not np.asarray(running):
            return arrays
    if transformed and watch is UNWATCHED:
        return report(plan, advance(constant(plan), begin(plan), None))
    return report(plan, drive(plan, begin(plan), watch))


def _is_tiny(plan: Plan) -> bool:
    problem = plan.problem
    return (
        max(problem.x.size, problem.f.size) <= _QUICK_SIZE
        and problem.equations.function.program.is_cheap
        and problem.preconditioner is None
        and not isinstance(problem.constraint, Projection)
    )


@bounded_jit
def _in_one_call(plan: Plan) -> tuple[Report, Array]:
    state = advance(plan, begin(plan), Limits(NEVER, _QUICK_PASSES))
    return report(plan, state), gauge(plan, state).running


def drive(plan: Plan, state: State, watch: Watch = UNWATCHED, seconds: float = np.inf) -> State:
    """The state when the run is done, or after about `seconds`. This consumes `state`."""
    if is_transformed(plan, state):
        return _drive_traced(constant(plan), constant(state), watch)
    with contextlib.closing(watch):
        return _drive_from_host(plan, state, watch, time.perf_counter() + seconds)


def _drive_traced(plan: Plan, state: State, watch: Watch) -> State:
    if watch.callback is None and watch.bar is None:
        return advance(plan, state, Limits(NEVER, NEVER))

    def run_slice(state: State) -> State:
        # There is no clock in here, so slices for the bar grow with the run.
        passes = NEVER if watch.bar is None else state.passes + 16 + state.passes // 64
        later = advance(plan, state, Limits(watch.next_stop(state.steps), passes))
        jax.debug.callback(watch.notify, state.steps, gauge(plan, later))
        return later

    state = lax.while_loop(lambda state: gauge(plan, state).running, run_slice, state)
    if watch.bar is not None:
        jax.debug.callback(watch.close, state.steps)
    return state


@functools.lru_cache(maxsize=CACHE_SIZE)
def _pace(solver: Hashable) -> list[int]:
    """The passes in one slice of this solver, kept from one solve to the next."""
    return [_FIRST_SLICE_PASSES]


def _drive_from_host(plan: Plan, state: State, watch: Watch, deadline: float) -> State:
    """Python handles signals only between calls, so no call may run for long."""
    pace = _pace((plan.problem.equations.function.program, type(plan.method)))
    # Processes must make the same calls, and their clocks differ.
    timed = all(leaf.is_fully_addressable for leaf in state.x.leaves)
    steps, passes = int(state.steps), int(state.passes)
    while True:
        budget = pace[0] if timed else 16 + passes // 4
        pause = Limits(
            np.int32(min(watch.next_stop(steps), LARGEST_COUNT)),
            np.int32(min(passes + budget, LARGEST_COUNT)),
        )
        started = time.perf_counter()
        state, now = advance_in_place(plan, state, pause)
        now = Gauge(*map(np.asarray, now))
        ended = time.perf_counter()
        watch.notify(steps, now)
        spent = int(now.passes) - passes
        affordable = spent * _SLICE_SECONDS / (ended - started)
        if spent >= budget or ended - started > _SLICE_SECONDS or affordable > pace[0]:
            pace[0] = max(1, int(min(affordable, _FASTEST_GROWTH * max(spent, pace[0] / 2))))
        steps, passes = int(now.steps), int(now.passes)
        if not now.running or ended > deadline:
            return state
