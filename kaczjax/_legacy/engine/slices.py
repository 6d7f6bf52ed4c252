"""Drive a run from Python: in slices, so that Ctrl-C works, and compiling only what it reaches.

Most runs need only the first stage with one linear solver, and then pass the default rule at once.
Those two steps have small programs of their own. Any other run goes on in the whole loop.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..._driver.interrupts import deferred_interrupt
from ..._driver.watch import UNWATCHED, Watch
from ..._inputs.checks import LARGEST_COUNT
from ..._packing import Packed
from ..._solution import Status
from ..._transforms import CACHE_SIZE, bounded_jit, select
from ..methods._contract import RESTING, RUNNING, SMALL
from . import loop, stages
from .program import Snapshot, run_loop
from .sampled import check
from .setup import NEVER, Limits, Setup
from .state import BEGIN, CHECK, POLISH, PROBE, SEARCH, State

_SLICE_SECONDS = 0.25
_FIRST_SLICE_PASSES = 4
_FASTEST_GROWTH = 4
_LEAST_TEST_PASSES = 200  # a test cannot pause. If it needs more, the polisher's loop takes over


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Part:
    """What to compile: a loop; or with `rungs`, only the first stage on those of its ladder."""

    loop: int
    rungs: range | None = None


def advance(
    setup: Setup,
    run: Snapshot,
    watch: Watch = UNWATCHED,
    last_step: Any = NEVER,
    seconds: float = math.inf,
) -> Snapshot:
    """Go on until the run is done, or reaches `last_step`, or has taken about `seconds`.

    Python handles signals only between calls, so none may run for long. This consumes `run`.
    """
    problem, deadline = setup.problem, time.perf_counter() + seconds
    limits, pause = Limits(*map(np.int32, setup.limits)), Limits(np.int32(last_step), NEVER)
    (state, memories), now = run, run.state.fetch()
    with contextlib.closing(watch):
        while now.is_active(limits, pause):
            steps = int(now.steps)
            with deferred_interrupt(problem.calls_the_host):
                if now.duty != CHECK:
                    part, stop = _part_for(setup, now), min(int(last_step), watch.next_stop(steps))
                    state, memories[part.loop], now = _run_slice(
                        setup, state, memories[part.loop], part, int(now.passes), stop
                    )
                if now.status != RUNNING:
                    now = _fetch(state := _after_a_loop(setup, state, now))
                if problem.is_sampled and check.is_due(now, limits):
                    now = _fetch(state := _check(setup, state))
            watch.notify(steps, now.steps, now.passes, now.shown_norm)
            if time.perf_counter() > deadline:
                break
    return Snapshot(state, memories)


def _is_first_search(setup: Setup, now: State) -> bool:
    """Whether the run has needed nothing but the first stage's steps so far."""
    is_unreviewed = now.review is None or now.review.outcome == RUNNING
    is_search = now.duty in (SEARCH, PROBE) and not setup.problem.is_sampled
    return now.stage == 0 and is_search and is_unreviewed


def _part_for(setup: Setup, now: State) -> _Part:
    outline = setup.outline
    spans = outline.spans if _is_first_search(setup, now) else ()
    rungs = next((span for span in spans if now.rung < span.stop), None)
    return _Part(outline.loops[-1 if now.duty == POLISH else now.stage], rungs)


def _after_a_loop(setup: Setup, state: Packed[State], now: State) -> Packed[State]:
    if _is_first_search(setup, now):
        if now.status in (Status.CONVERGED, Status.NOISE_LEVEL_REACHED):
            return state
        part = _part_for(setup, now)
        if now.status in (SMALL, RESTING) and (part.rungs or not setup.outline.spans):
            budget = _budget(setup, state, part, int(now.passes))
            pause = _pause(
                NEVER, int(now.passes) + max(_FASTEST_GROWTH * budget, _LEAST_TEST_PASSES)
            )
            if _fetch(state := _test(setup, state, part, pause)).status == Status.CONVERGED:
                return state
    return _move_on(setup, state)


@functools.partial(bounded_jit, donate_argnums=(1, 2))
def _run_part(
    setup: Setup, packed: Packed[State], memory: Packed, part: _Part, pause: Limits
) -> tuple[Packed[State], Packed]:
    state = packed.unpack()
    if (rungs := part.rungs) is None:
        state, memory = run_loop(setup, part.loop, state, memory, pause)
        return packed.holding(state), memory
    method = setup.plan.first_search(rungs)
    state, later = loop.iterate(
        setup.problem,
        lambda _: method,
        state,
        memory.unpack(),
        setup.limits,
        pause,
        lambda state: state.rung < rungs.stop,
    )
    state = state if state.review is None else stages.keep_verified(state)
    return packed.holding(state), memory.holding(later)


@functools.partial(bounded_jit, donate_argnums=1)
def _test(setup: Setup, packed: Packed[State], part: _Part, pause: Limits) -> Packed[State]:
    """End the run if the polisher's first turn would. XLA keeps only that turn's verdict."""
    state, problem = packed.unpack(), setup.problem
    assert state.review is not None
    method = setup.plan.first_test(0 if part.rungs is None else part.rungs.start)
    polishing = state._replace(
        status=np.int32(RUNNING),
        phase=np.int32(BEGIN),
        reserve=np.int32(setup.plan.reserves[-1]),
        review=state.review._replace(duty=np.int32(POLISH)),
    )
    memory = method.init(problem, 0 * state.step, state.rung, False)
    is_active = polishing.is_active(setup.limits, pause)
    after, _ = loop.turn(problem, method, polishing, memory, setup.limits, pause, is_active)
    ended = state._replace(best=state.here, status=after.status, passes=after.passes)
    return packed.holding(select(after.status == int(Status.CONVERGED), ended, state))


@functools.partial(bounded_jit, donate_argnums=1)
def _move_on(setup: Setup, state: Packed[State]) -> Packed[State]:
    return state.holding(stages.move_on(setup, state.unpack()))


@bounded_jit
def _check(setup: Setup, state: Packed[State]) -> Packed[State]:
    checked = check.if_due(setup.problem, state.unpack(), setup.limits, np.True_)
    return state.holding(stages.move_on(setup, checked))


def _fetch(state: Packed[State]) -> State:
    try:
        return state.fetch()
    except KeyboardInterrupt:  # which ends the wait, but not the work
        jax.block_until_ready(state)
        raise


def _pause(steps: Any, passes: int) -> Limits:
    return Limits(*(np.int32(min(count, LARGEST_COUNT)) for count in (steps, passes)))


@functools.lru_cache(maxsize=CACHE_SIZE)
def _pace_slot(*solver: Any) -> list[int]:
    return [_FIRST_SLICE_PASSES]


def _pace(setup: Setup, part: _Part) -> list[int]:
    """The passes in one slice of this solver, kept from one solve to the next."""
    return _pace_slot(setup.problem.equations.function.program, type(setup.method), part)


def _budget(setup: Setup, state: Packed[State], part: _Part, passes: int) -> int:
    # Processes must make the same calls, and their clocks differ.
    is_timed = all(leaf.is_fully_addressable for leaf in state.others)
    return _pace(setup, part)[0] if is_timed else 16 + passes // 4


def _run_slice(
    setup: Setup, state: Packed[State], memory: Packed, part: _Part, passes: int, last_step: int
) -> tuple[Packed[State], Packed, State]:
    pace, budget = _pace(setup, part), _budget(setup, state, part, passes)
    started = time.perf_counter()
    state, memory = _run_part(setup, state, memory, part, _pause(last_step, passes + budget))
    now = _fetch(state)
    spent, seconds = int(now.passes) - passes, time.perf_counter() - started
    affordable = spent * _SLICE_SECONDS / seconds
    if spent >= budget or seconds > _SLICE_SECONDS or affordable > pace[0]:
        pace[0] = max(1, int(min(affordable, _FASTEST_GROWTH * max(spent, pace[0] / 2))))
    return state, memory, now
