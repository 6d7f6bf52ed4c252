"""Drive a run from Python: in slices, so that Ctrl-C works, and compiling only what it reaches.

Most runs need only the first stage with one linear solver, which has a small program of its own.
Later stages share a program for each loop.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .._inputs.checks import LARGEST_COUNT
from .._packing import Packed
from .._transforms import CACHE_SIZE, bounded_jit
from ..methods._contract import RUNNING
from . import stages
from .interrupts import deferred_interrupt
from .program import Snapshot
from .refine import at_best_point, refine
from .setup import NEVER, Limits, Outline, Setup
from .state import State
from .watch import UNWATCHED, Watch

_SLICE_SECONDS = 0.25
_FIRST_SLICE_PASSES = 4
_FASTEST_GROWTH = 4


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Part:
    """What to compile."""

    loop: int
    solver: int | None  # the only linear solver, if not all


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
    deadline, outline = time.perf_counter() + seconds, setup.outline
    limits, last_step = Limits(*map(np.int32, setup.limits)), np.int32(last_step)
    (state, memories), now = run, run.state.fetch()
    with contextlib.closing(watch):
        while now.can_go_on(limits, last_step):
            steps = int(now.steps)
            with deferred_interrupt(setup.system.calls_the_host):
                if (part := _part_for(outline, now)) is not None:
                    stop = min(last_step, watch.next_stop(steps))
                    state, now = _run_slice(setup, state, memories, part, int(now.passes), stop)
                else:
                    conclude = _refine if now.is_refining else _hand_over
                    now = _fetch(state := conclude(setup, state))
            watch.notify(steps, now.steps, now.passes, now.norm)
            if time.perf_counter() > deadline:
                break
    return Snapshot(state, memories)


def _part_for(outline: Outline, now: State) -> _Part | None:
    """The loop that has work to do, if any."""
    if now.status != RUNNING and not (now.needs_correction and outline.corrector_loop is not None):
        return None
    loop = outline.loops[now.stage if now.status == RUNNING else -1]
    is_usual = now.status != RUNNING or (now.stage == 0 and outline.begins_with_newton)
    return _Part(loop, outline.groups[now.solver_in_use] if is_usual else None)


@functools.partial(bounded_jit, donate_argnums=(1, 2))
def _run_part(
    setup: Setup, packed: Packed[State], memory: Any, part: _Part, pause: Limits
) -> tuple[Packed[State], Any]:
    setup = setup.with_system(replace(setup.system, only_solver=part.solver))
    state, memory = stages.run_search(setup, part.loop, packed.unpack(), memory, pause)
    return packed.holding(state), memory


@functools.partial(bounded_jit, donate_argnums=1)
def _refine(setup: Setup, state: Packed[State]) -> Packed[State]:
    return state.holding(refine(setup, at_best_point(state.unpack()), np.True_))


@functools.partial(bounded_jit, donate_argnums=1)
def _hand_over(setup: Setup, state: Packed[State]) -> Packed[State]:
    return state.holding(stages.hand_over(setup, state.unpack()))


def _fetch(state: Packed[State]) -> State:
    try:
        return state.fetch()
    except KeyboardInterrupt:  # which ends the wait, but not the work
        jax.block_until_ready(state)
        raise


@functools.lru_cache(maxsize=CACHE_SIZE)
def _pace(*solver: Any) -> list[int]:
    """The passes in one slice of this solver, kept from one solve to the next."""
    return [_FIRST_SLICE_PASSES]


def _run_slice(
    setup: Setup, state: Packed[State], memories: dict, part: _Part, passes: int, last_step: int
) -> tuple[Packed[State], State]:
    """This updates `memories`."""
    pace = _pace(setup.system.equations.function.program, type(setup.method), part)
    # Processes must make the same calls, and their clocks differ.
    is_timed = all(leaf.is_fully_addressable for leaf in state.others)
    budget = pace[0] if is_timed else 16 + passes // 4
    pause = Limits(*(np.int32(min(count, LARGEST_COUNT)) for count in (last_step, passes + budget)))
    started = time.perf_counter()
    state, memories[part.loop] = _run_part(setup, state, memories[part.loop], part, pause)
    now = _fetch(state)
    spent, seconds = int(now.passes) - passes, time.perf_counter() - started
    affordable = spent * _SLICE_SECONDS / seconds
    if spent >= budget or seconds > _SLICE_SECONDS or affordable > pace[0]:
        pace[0] = max(1, int(min(affordable, _FASTEST_GROWTH * max(spent, pace[0] / 2))))
    return state, now
