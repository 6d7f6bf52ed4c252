"""Run all the stages inside one compiled program."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._control import not_before, when, while_loop
from .._inputs.problem import Problem
from .._shards import varying_like
from .._transforms import bounded_jit
from ..methods._contract import Stepper
from .review import review
from .sampled.loop import iterate
from .setup import NEVER, NO_PAUSE, Limits, Setup
from .stages import begin, blank_memory
from .state import State
from .watch import Watch

Memories = tuple[Any, ...]  # one for each kind of stage


@dataclass(frozen=True)
class _Runner:
    problem: Problem
    active: Any  # under vmap, members that have finished still come along

    def finish(self, method: Stepper, state: State, memory: Any, limits: Limits) -> State:
        return iterate(self.problem, method, state, memory, limits, NO_PAUSE)[0]

    def when(
        self, holds: Callable[[State], Any], update: Callable[[State, Any], State], state: State
    ) -> State:
        return when(self.active & holds(state), update, state)


@bounded_jit
def begin_resumable(setup: Setup) -> tuple[State, Memories]:
    state, _ = begin(setup)
    methods = [setup.stages[setup.kinds.index(kind)].method for kind in sorted(set(setup.kinds))]
    memories = tuple(blank_memory(setup.problem, method, state) for method in methods)
    return varying_like((state, memories), state.here.x)  # as they will be after a step


@bounded_jit
def solve(setup: Setup) -> State:
    """With no pause to resume from, a method's memory dies with its loop, and frees the space."""
    return _advance(setup, begin(setup)[0], None, NO_PAUSE)[0]


@bounded_jit
def advance(
    setup: Setup, state: State, memories: Memories, pause: Limits
) -> tuple[State, Memories]:
    return _advance(setup, state, memories, pause)


def advance_watched(
    setup: Setup, state: State, memories: Memories, watch: Watch
) -> tuple[State, Memories]:
    def run_slice(carry: tuple[State, Memories]) -> tuple[State, Memories]:
        state = carry[0]
        # There is no clock in here, so slices for the bar grow with the run.
        passes = NEVER if watch.bar is None else state.passes + 16 + state.passes // 64
        later, memories = advance(setup, *carry, Limits(watch.next_stop(state.steps), passes))
        jax.debug.callback(watch.notify, state.steps, later.steps, later.passes, later.here.norm)
        return later, memories

    carry = while_loop(lambda c: c[0].can_go_on(setup.limits), run_slice, (state, memories))
    if watch.bar is not None:
        jax.debug.callback(watch.close, carry[0].steps)
    return carry


def _advance(setup: Setup, state: State, memories: Any, pause: Limits) -> tuple[State, Any]:
    limits = setup.limits

    def run_kind(kind: int, carry: tuple[State, Any], wanted: Any) -> tuple[State, Any]:
        (state, memories), problem = carry, setup.problem
        if kind:
            wanted, problem = not_before(wanted, problem)
        method = _method_at(setup, kind, state.stage.number)
        if memories is None:
            memory = blank_memory(problem, method, state)
            return iterate(problem, method, state, memory, limits, pause, wanted)[0], None
        state, memory = iterate(problem, method, state, memories[kind], limits, pause, wanted)
        return state, (*memories[:kind], memory, *memories[kind + 1 :])

    def run_and_review(carry: tuple[State, Any]) -> tuple[State, Any]:
        active = carry[0].is_active(limits, pause)
        current = jnp.array(setup.kinds, jnp.int32)[carry[0].stage.number]
        carry = run_kind(0, carry, active & (current == 0))
        for kind in range(1, max(setup.kinds) + 1):
            carry = when(active & (current == kind), functools.partial(run_kind, kind), carry)
        return review(_Runner(setup.problem, active), setup, carry[0]), carry[1]

    if state.next_check is None and len(setup.stages) == 1:
        return run_kind(0, (state, memories), True)
    return while_loop(lambda c: c[0].is_active(limits, pause), run_and_review, (state, memories))


def _method_at(setup: Setup, kind: int, stage: Any) -> Stepper:
    """The method of this kind, with the options that it has in this stage."""
    pairs = list(zip(setup.stages, setup.kinds, strict=True))
    methods = [entry.method for entry, own in pairs if own == kind]
    if len(methods) == 1:
        return methods[0]
    ranks = np.maximum(np.cumsum([own == kind for _, own in pairs], dtype=np.int32) - 1, 0)
    return jax.tree.map(lambda *options: jnp.stack(options)[jnp.asarray(ranks)[stage]], *methods)
