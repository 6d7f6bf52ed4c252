"""Choose how to run: as one program inside JAX's transformations, or in slices from Python."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._control import while_loop
from .._packing import Packed
from .._transforms import constant, is_staging, is_traced
from . import program, slices
from .program import Snapshot, begin
from .setup import NEVER, Limits, Setup
from .state import State
from .watch import UNWATCHED, Watch

_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def is_transformed(*trees: Any) -> bool:
    return is_traced(trees) or is_staging()


def run_to_end(setup: Setup, watch: Watch = UNWATCHED, seconds: float = math.inf) -> Packed[State]:
    """Only a run from Python can keep to a limit of `seconds`."""
    if not is_transformed(setup):
        return slices.advance(setup, begin(setup), watch, seconds=seconds).state
    setup = constant(setup)
    return program.solve(setup) if watch is UNWATCHED else _watched(setup, watch)


def resume(setup: Setup, run: Snapshot, last_step: Any = NEVER) -> Snapshot:
    setup, run = constant((setup, run))
    if is_transformed(setup, run):
        return program.resume(setup, run, Limits(last_step, NEVER))
    return slices.advance(setup, _copy(run), last_step=last_step)


def _watched(setup: Setup, watch: Watch) -> Packed[State]:
    def run_slice(run: Snapshot) -> Snapshot:
        before = run.state.unpack()
        # There is no clock in here, so slices for the bar grow with the run.
        passes = NEVER if watch.bar is None else before.passes + 16 + before.passes // 64
        run = program.resume(setup, run, Limits(watch.next_stop(before.steps), passes))
        after = run.state.unpack()
        jax.debug.callback(watch.notify, before.steps, after.steps, after.passes, after.norm)
        return run

    def goes_on(run: Snapshot) -> Any:
        return run.state.unpack().can_go_on(setup.limits)

    state = while_loop(goes_on, run_slice, begin(setup)).state
    if watch.bar is not None:
        jax.debug.callback(watch.close, state.unpack().steps)
    return state
