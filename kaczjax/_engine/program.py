"""The compiled entry points of the loop."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from .._inputs.checks import LARGEST_COUNT
from .._inputs.problem import Problem
from .._linear.pseudoinverse import LinearSettings
from .._transforms import bounded_jit, constant
from ..methods import Method
from ..methods._contract import State
from . import loop as _loop
from .loop import Limits

NEVER = np.int32(LARGEST_COUNT)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """The part of a run that does not change."""

    problem: Problem
    method: Method
    limits: Limits
    derivative: LinearSettings
    history: int = field(metadata={"static": True})


class Gauge(NamedTuple):
    """How far a run has come."""

    running: Any
    steps: Any
    passes: Any
    residual_norm: Any


def gauge(plan: Plan, state: State) -> Gauge:
    running = _loop.can_go_on(plan.problem, plan.method, state, plan.limits)
    return Gauge(running, state.steps, state.passes, state.norm)


@bounded_jit
def begin(plan: Plan) -> State:
    return _loop.begin(constant(plan.problem), constant(plan.method), plan.history)


def _advance(plan: Plan, state: State, pause: Limits | None) -> State:
    return _loop.advance(plan.problem, plan.method, state, plan.limits, pause)


advance = bounded_jit(_advance)


@bounded_jit
def step(plan: Plan, state: State) -> State:
    return advance(plan, state, Limits(state.steps + 1, NEVER))


@functools.partial(bounded_jit, donate_argnums=1)
def advance_in_place(plan: Plan, state: State, pause: Limits) -> tuple[State, Gauge]:
    state = _advance(plan, state, pause)
    return state, gauge(plan, state)
