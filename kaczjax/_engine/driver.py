"""Run from Python where values are at hand, and as one program inside JAX's transformations."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._transforms import constant, is_staging, is_traced
from . import host, traced
from .setup import NEVER, Limits, Setup
from .stages import begin
from .state import State
from .traced import Memories
from .watch import UNWATCHED, Watch

_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def is_transformed(*trees: Any) -> bool:
    return is_traced(trees) or is_staging()


def run_to_end(setup: Setup, watch: Watch = UNWATCHED, seconds: float = math.inf) -> State:
    """Only a run from Python can keep to a limit of `seconds`."""
    if is_traced(setup):
        setup = constant(setup)
    if not is_transformed(setup):
        state, memory = begin(setup)
        memories = {0: memory}
        del memory
        return host.advance(setup, state, memories, watch, seconds=seconds)
    if watch is UNWATCHED:
        return traced.solve(setup)
    return traced.advance_watched(setup, *traced.begin_resumable(setup), watch)[0]


def resume(
    setup: Setup, state: State, memories: Memories, last_step: Any = NEVER
) -> tuple[State, Memories]:
    setup, state, memories = constant((setup, state, memories))
    if is_transformed(setup, state):
        return traced.advance(setup, state, memories, Limits(last_step, NEVER))
    state, memories = _copy((state, memories))
    by_kind = dict(enumerate(memories))
    return host.advance(setup, state, by_kind, last_step=last_step), tuple(by_kind.values())
