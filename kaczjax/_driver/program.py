"""A run as one traced program, for use inside JAX's transformations."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._control import when, while_loop
from .._packing import Packed
from .._shards import varying_like
from .._transforms import bounded_jit
from . import stages
from .refine import at_best_point, refine
from .setup import NO_PAUSE, Limits, Setup
from .state import State


class Snapshot(NamedTuple):
    """A run that can be resumed."""

    state: Packed[State]
    memories: dict[int, Packed]  # of the methods, by loop


@bounded_jit
def solve(setup: Setup) -> Packed[State]:
    return Packed.of(_advance(setup, stages.begin(setup), {}, NO_PAUSE)[0])


@bounded_jit
def begin(setup: Setup) -> Snapshot:
    state = stages.begin(setup)
    memories = {loop: Packed.of(stages.new_memory(setup, loop, state)) for loop in setup.loops}
    return varying_like(Snapshot(Packed.of(state), memories), state.x)  # as after a step


@bounded_jit
def resume(setup: Setup, run: Snapshot, pause: Limits) -> Snapshot:
    state, memories = _advance(setup, run.state.unpack(), run.memories, pause)
    return Snapshot(run.state.holding(state), memories)


def _advance(setup: Setup, state: State, memories: dict, pause: Limits) -> tuple[State, dict]:
    """Go on until the run is done or pauses."""

    def conclude(state: State) -> State:
        if pause is NO_PAUSE:
            return stages.conclude(setup, state, pause)
        return when(state.has_stopped, lambda last, _: stages.conclude(setup, last, pause), state)

    def search(state: State, memories: dict) -> tuple[State, dict]:
        later = {}
        for loop in sorted(set(setup.loops)):
            state, later[loop] = stages.run_search(setup, loop, state, memories.get(loop), pause)
        return state, memories and later

    def run_stage(carry: tuple[State, dict]) -> tuple[State, dict]:
        state, memories = search(*carry)
        return conclude(state), memories

    if len(setup.methods) > 1:
        return while_loop(
            lambda c: c[0].is_active(setup.limits, pause), run_stage, (state, memories)
        )
    state, memories = search(state, memories)
    if state.review is None:
        return stages.hand_over(setup, state), memories

    def correct(state: State) -> State:
        return refine(setup, state._replace(step=state.x), np.True_)._replace(step=None)

    def is_open(state: State) -> Any:
        return state.is_refining & state.is_active(setup.limits, pause)

    # These corrections are not kept, so the search's last step need not take up their space.
    refined = while_loop(is_open, correct, at_best_point(state)._replace(step=None))
    return stages.hand_over(setup, refined._replace(step=state.step)), memories
