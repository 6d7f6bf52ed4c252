"""A whole run as one traced program, for use inside JAX's transformations."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._control import not_before, while_loop
from ..._packing import Packed
from ..._shards import varying_like
from ..._transforms import bounded_jit, select
from ..inputs.data import views
from ..inputs.data.table import Part
from ..methods._contract import Stepper
from . import stages
from .sampled import check
from .sampled.loop import iterate
from .setup import NO_PAUSE, Limits, Setup
from .state import BEGIN, CHECK, State


class Snapshot(NamedTuple):
    """A run that can be resumed."""

    state: Packed[State]
    memories: dict[int, Packed]  # of the methods, by loop


@bounded_jit
def solve(setup: Setup) -> Packed[State]:
    return Packed.of(_advance(setup, stages.begin(setup), {}, NO_PAUSE)[0])


@bounded_jit
def begin(setup: Setup) -> Snapshot:
    state, plan = stages.begin(setup), setup.plan
    memories = {
        loop: Packed.of(_new_memory(setup, plan.method_in(loop, 0), state, True))
        for loop in set(plan.loops)
    }
    return varying_like(Snapshot(Packed.of(state), memories), state.here.x)  # as after a step


@bounded_jit
def resume(setup: Setup, run: Snapshot, pause: Limits) -> Snapshot:
    state, memories = _advance(setup, run.state.unpack(), run.memories, pause)
    return Snapshot(run.state.holding(state), memories)


def run_loop(setup: Setup, loop: int, state: State, kept: Any, pause: Limits) -> tuple[State, Any]:
    """Run this loop if it is its turn, until it ends or pauses.

    `kept` holds the method's memory. If it is None, that dies with the loop and frees its space.
    """
    plan, problem = setup.plan, setup.problem
    wanted = state.is_active(setup.limits, pause) & (state.duty != CHECK)
    if len(set(plan.loops)) > 1:
        wanted &= jnp.array(plan.loops, np.int32)[stages.row_of(setup, state)] == loop
    if loop:
        wanted, problem = not_before(wanted, problem)

    def method_at(state: State) -> Stepper:
        return plan.method_in(loop, stages.row_of(setup, state))

    memory = _new_memory(setup, method_at(state), state, kept is not None)
    if kept is not None:
        memory = select(wanted & (state.phase == BEGIN), memory, kept.unpack())
    state, memory = iterate(problem, method_at, state, memory, setup.limits, pause, wanted)
    return state, kept and kept.holding(memory)


def _new_memory(setup: Setup, method: Stepper, state: State, may_pause: bool) -> Any:
    problem = setup.problem
    if problem.is_sampled and method.reads is not Part.ALL:
        problem = views.drawn(problem, method.reads, jnp.int32(0))
    return method.init(problem, 0 * state.best.x, state.rung, may_pause)


def _advance(setup: Setup, state: State, memories: dict, pause: Limits) -> tuple[State, dict]:
    """Go on until the run is done or pauses."""

    def run_loops(state: State, memories: dict) -> tuple[State, dict]:
        later = {}
        for loop in sorted(set(setup.plan.loops)):
            state, later[loop] = run_loop(setup, loop, state, memories.get(loop), pause)
        return state, memories and later

    def run_stage(carry: tuple[State, dict]) -> tuple[State, dict]:
        state, memories = run_loops(*carry)
        if setup.problem.is_sampled:
            state = check.if_due(setup.problem, state, setup.limits, is_active(carry))
        return stages.move_on(setup, state), memories

    def is_active(carry: tuple[State, dict]) -> Any:
        return carry[0].is_active(setup.limits, pause)

    if state.review is None and len(setup.plan.stages) == 1:
        return run_loops(state, memories)
    return while_loop(is_active, run_stage, (state, memories))
