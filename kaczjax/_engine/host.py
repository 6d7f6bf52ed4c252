"""Run the stages from Python, which compiles each when it is reached, and can be interrupted."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.checks import LARGEST_COUNT
from .._inputs.problem import Problem
from .._transforms import CACHE_SIZE, bounded_jit
from ..methods._contract import Stepper
from .interrupts import deferred_interrupt
from .review import review
from .sampled.loop import iterate
from .setup import NEVER, Limits, Setup
from .stages import blank_memory
from .state import State
from .watch import UNWATCHED, Watch

_SLICE_SECONDS = 0.25
_FIRST_SLICE_PASSES = 4
_FASTEST_GROWTH = 4

_iterate = bounded_jit(iterate, donate_argnums=(2, 3))


@functools.lru_cache(maxsize=CACHE_SIZE)
def _pace(solver: Hashable) -> list[int]:
    """The passes in one slice of this solver, kept from one solve to the next."""
    return [_FIRST_SLICE_PASSES]


@dataclass(frozen=True)
class _Runner:
    problem: Problem

    def run_slice(
        self, method: Stepper, state: State, memory: Any, limits: Limits, last_step: Any
    ) -> tuple[State, Any]:
        """Python handles signals only between calls, so no call may run for long."""
        pace = _pace((self.problem.equations.function.program, type(method)))
        # Processes must make the same calls, and their clocks differ.
        is_timed = all(leaf.is_fully_addressable for leaf in state.here.x.leaves)
        passes = int(state.passes)
        budget = pace[0] if is_timed else 16 + passes // 4
        pause = Limits(*(np.int32(min(n, LARGEST_COUNT)) for n in (last_step, passes + budget)))
        started = time.perf_counter()
        state, memory = _iterate(self.problem, method, state, memory, limits, pause)
        try:
            spent, seconds = int(state.passes) - passes, time.perf_counter() - started
        except KeyboardInterrupt:  # which ends the wait, but not the work
            state.passes.block_until_ready()
            raise
        affordable = spent * _SLICE_SECONDS / seconds
        if spent >= budget or seconds > _SLICE_SECONDS or affordable > pace[0]:
            pace[0] = max(1, int(min(affordable, _FASTEST_GROWTH * max(spent, pace[0] / 2))))
        return state, memory

    def finish(self, method: Stepper, state: State, memory: Any, limits: Limits) -> State:
        limits = Limits(*(np.int32(limit) for limit in limits))
        while (now := state.fetched()).can_go_on(limits) and not now.awaits_check:
            state, memory = self.run_slice(method, state, memory, limits, NEVER)
        return state

    def when(
        self, holds: Callable[[State], Any], update: Callable[[State, Any], State], state: State
    ) -> State:
        return update(state, np.True_) if holds(state.fetched()) else state


def advance(
    setup: Setup,
    state: State,
    memories: dict[int, Any],
    watch: Watch = UNWATCHED,
    last_step: Any = NEVER,
    seconds: float = math.inf,
) -> State:
    """Go on until the run is done, or reaches `last_step`, or has taken about `seconds`.

    This consumes `state`, and updates `memories`, which has one for each kind of stage so far.
    """
    runner, deadline = _Runner(setup.problem), time.perf_counter() + seconds
    limits = Limits(*(np.int32(limit) for limit in setup.limits))
    now, pause = state.fetched(), Limits(last_step, NEVER)
    structure = setup.problem.structure
    calls_back = structure is not None and structure.core.needs_host
    calls_back |= setup.problem.table is not None and setup.problem.table.is_on_host
    with contextlib.closing(watch):
        while now.is_active(limits, pause):
            number, steps = int(now.stage.number), int(now.steps)
            method, kind = setup.stages[number].method, setup.kinds[number]
            if kind not in memories:
                memories[kind] = blank_memory(setup.problem, method, state)
            stop = min(int(last_step), int(watch.next_stop(steps)))
            with deferred_interrupt(calls_back):
                state, memories[kind] = runner.run_slice(
                    method, state, memories[kind], limits, stop
                )
                state = review(runner, setup, state)
                now = state.fetched()
            watch.notify(steps, now.steps, now.passes, now.here.norm)
            if time.perf_counter() > deadline:
                break
    return state
