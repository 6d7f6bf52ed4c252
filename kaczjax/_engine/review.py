"""What happens when a method's loop has stopped: the default rule's tests, and the next stage."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from .._control import not_before
from .._inputs.problem import Problem
from .._solution import Status
from .._transforms import bounded_jit, select
from ..methods._contract import BRACKETED, NO_STEP, RUNNING, Stepper, first_status
from .sampled import check
from .setup import Limits, Setup
from .stages import Succession, hand_over
from .state import BEGIN, OVER, State
from .stopping import nudge
from .stopping.confirmation import confirm


class Runner(Protocol):
    """Runs the parts of a solve, from Python or inside one compiled program."""

    def finish(self, method: Stepper, state: State, memory: Any, limits: Limits) -> State:
        """Run the method's loop until it stops."""

    def when(
        self, holds: Callable[[State], Any], update: Callable[[State, Any], State], state: State
    ) -> State:
        """`update(state, True)` if the state meets the condition; see `_control.when`."""


def review(runner: Runner, setup: Setup, state: State) -> State:
    """From Python, a part is compiled only if the run needs it."""
    problem, first = setup.problem, setup.stages[0].method

    def take_trip(state: State, needed: Any) -> State:
        trip, memory, limits = nudge.depart(problem, first, state, setup.limits, needed)
        return nudge.judge(problem, state, runner.finish(first, trip, memory, limits))

    if any(stage.method.is_guaranteed for stage in setup.stages):
        state = runner.when(lambda s: s.status == BRACKETED, _accept, state)
    if problem.is_sampled:
        state = runner.when(
            lambda s: check.is_due(s, setup.limits),
            lambda s, needed: check.check(problem, s, setup.limits, needed),
            state,
        )
    elif problem.tolerances is None:
        if first.is_newton(problem):
            state = runner.when(lambda s: _is_paused(s) & (s.stage.number == 0), take_trip, state)
        state = runner.when(
            lambda s: _is_doubtful(problem, s),
            lambda s, needed: _confirm(problem, s, setup.limits, _has_memory(setup), needed),
            state,
        )
    if len(setup.stages) > 1:
        state = runner.when(
            lambda s: s.has_failed, lambda s, _: hand_over(problem, Succession.of(setup), s), state
        )
    return state


def _is_paused(state: State) -> Any:
    return (state.status == RUNNING) & state.awaits_check


def _is_doubtful(problem: Problem, state: State) -> Any:
    """Whether there may be a root close by."""
    assert state.is_refuted is not None
    is_unchecked = (state.status != NO_STEP) & ~state.is_refuted
    gave_up = state.has_failed & (is_unchecked | state.wants_check)
    norm, small = state.here.norm, problem.smallness
    is_small = (norm <= small) & (norm <= small * state.start_norm)
    beats_noise = (state.status == int(Status.NOISE_LEVEL_REACHED)) & is_small
    return (_is_paused(state) | gave_up | beats_noise) & (state.start_norm < float("inf"))


def _has_memory(setup: Setup) -> Any:
    return np.array([stage.method.has_memory for stage in setup.stages])


@bounded_jit
def _accept(state: State, _: Any) -> State:
    return state._replace(best=state.here, status=jnp.int32(Status.CONVERGED))


@bounded_jit
def _confirm(problem: Problem, state: State, limits: Limits, has_memory: Any, needed: Any) -> State:
    needed, problem = not_before(needed, problem)
    # Only the best point: a run that drifts far enough finds any residual explained by rounding.
    found = confirm(problem, state.best.x, state.start_norm, limits.passes - state.passes, needed)
    root = state.best._replace(x=found.x, norm=found.norm)
    passes = state.passes + found.passes
    # If rounding hides the answer, no stage can do better.
    is_hidden = found.is_unknowable & (state.status != int(Status.NOISE_LEVEL_REACHED))
    # A method's memory does not outlive a check, which can use the space.
    phase = jnp.where(has_memory[state.stage.number], BEGIN, state.phase)
    return state._replace(
        here=select(found.is_root, root, state.here),
        best=select(found.is_root, root, state.best),
        status=first_status(
            (found.is_root, Status.CONVERGED), (is_hidden, Status.STALLED), otherwise=state.status
        ),
        phase=jnp.where(found.is_unknowable, OVER, phase),
        passes=passes,
        # Spacing the checks keeps their share of the work small.
        next_check=passes + passes // 4 + found.passes,
        is_refuted=~found.is_cut_short,
    )
