"""The loop that drives every method.

One turn evaluates F at the trial point, judges that point, and asks the method for the next step.
So F is compiled once, and one evaluation serves the stopping test and the vjp alike.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._inputs.checks import LARGEST_COUNT
from .._inputs.constraints import Box, is_empty
from .._inputs.problem import Problem
from .._solution import Status
from .._transforms import select
from ..methods import Method
from ..methods._contract import BEGIN, OVER, RESUME, RUNNING, TRY, State, StepRule, Turn
from . import history as _history
from .stopping import confirmation as _confirmation
from .stopping import targets as _stopping

_MOST_SHORTENINGS = 40
_LONGEST_RETRY = 1e3  # times the extent


class Limits(NamedTuple):
    steps: Any
    passes: Any


def begin(problem: Problem, method: Method, history: int) -> State:
    x = problem.x0()
    invalid = x.map(lambda entry: ~jnp.isfinite(entry)).any()
    if isinstance(problem.constraint, Box):  # traced bounds could not be checked earlier
        invalid |= is_empty(problem.constraint)
    zero = 0 * x  # unlike a constant, this inherits the sharding of x
    infinite, count = jnp.array(jnp.inf, x.dtype), jnp.int32(0)
    return State(
        x=x,
        step=zero,
        best=x,
        step_norm2=jnp.zeros((), x.dtype),
        extent=1 + x.norm(),
        norm=infinite,
        merit=infinite,
        best_merit=infinite,
        best_norm=infinite,
        start_norm=infinite,
        mark=infinite,
        last_gain=count,
        shortenings=count,
        phase=jnp.int32(BEGIN),
        stage=count,
        status=jnp.where(invalid, jnp.int32(Status.NONFINITE), RUNNING),
        steps=count,
        passes=jnp.int32(problem.setup_passes + 1),  # one is kept for the reported residual
        next_confirmation=count if problem.tolerances is None else None,
        memory=method.initial_memory(problem, zero),
        history=_history.blank(problem, history) if history else None,
    )


def can_go_on(problem: Problem, method: Method, state: State, limits: Limits) -> Array:
    cost = 1 + method.rule(problem).least_passes(problem)
    within_limits = (state.steps < limits.steps) | (state.phase == BEGIN)
    return (state.status == RUNNING) & within_limits & (state.passes + cost <= limits.passes)


def advance(
    problem: Problem, method: Method, state: State, limits: Limits, pause: Limits | None
) -> State:
    """Run until the solve ends or reaches `pause`. Pausing does not change the iterates.

    Without a pause the run must be new, and cannot be resumed. The method's memory then dies before
    each review, which can use the space.
    """
    rule, is_whole = method.rule(problem), pause is None
    until = pause or Limits(LARGEST_COUNT, LARGEST_COUNT)
    stop = Limits(jnp.minimum(limits.steps, until.steps), limits.passes)

    def is_active(state: State) -> Array:
        return can_go_on(problem, method, state, stop) & (state.passes < until.passes)

    def is_due(state: State) -> Array:
        test = state.next_confirmation
        return is_active(state) if test is None else is_active(state) & (test >= 0)

    def turn(state: State) -> State:
        # Under vmap, finished members run this too. They must not prolong inner loops.
        return _turn(problem, rule, state, is_due(state), stop, until)

    def turns_and_review(state: State) -> State:
        """Rare events are kept out of the turn, which must be lean."""
        active, memory = is_active(state), method.initial_memory(problem, 0 * state.best)
        if not is_whole:
            memory = select(state.phase == BEGIN, memory, state.memory)
        state = lax.while_loop(is_due, turn, state._replace(memory=memory))
        if state.next_confirmation is not None:
            state = _confirm(problem, state, active, limits)
        state = method.recover(problem, state)
        return state._replace(memory=None) if is_whole else state

    if problem.tolerances is not None and len(method.stage_names(problem)) == 1:
        return lax.while_loop(is_due, turn, state)
    return lax.while_loop(
        is_active, turns_and_review, state._replace(memory=None) if is_whole else state
    )


def _turn(
    problem: Problem, rule: StepRule, state: State, active: Array, stop: Limits, pause: Limits
) -> State:
    # Evaluate.
    trying = state.phase == TRY
    movable = trying & jnp.isfinite(state.step_norm2)
    trial = select(movable, problem.project(state.x + state.step), state.x)
    point = problem.linearize(trial)
    merit = point.f.norm()
    norm = merit if problem.row_weights is None else problem.unweighted(point.f).norm()
    passes = state.passes + (state.phase != RESUME).astype(jnp.int32)

    # Judge.
    finite = jnp.isfinite(merit) & jnp.isfinite(norm)
    stepped = movable & finite & (merit <= rule.ceiling(problem, state))
    rejected = trying & ~stepped
    arrived = stepped | ((state.phase == BEGIN) & finite)
    steps = state.steps + stepped.astype(jnp.int32)
    start_norm = jnp.where(jnp.isinf(state.start_norm), norm, state.start_norm)
    target = _stopping.target(problem, start_norm)

    # With row weights, a point within the target beats one of lower merit that is not.
    was_small, is_small = state.best_norm <= target, norm <= target
    improved = arrived & jnp.where(was_small == is_small, merit < state.best_merit, is_small)
    x = select(stepped, trial, state.x)
    last_step, last_step_norm2 = state.step, state.step_norm2
    if problem.constraint is not None:
        last_step = trial - state.x
        last_step_norm2 = last_step @ last_step
    taken_norm2 = jnp.where(stepped, last_step_norm2, 0)
    # Under the default rule a small residual is only a reason to look closer.
    converged = arrived & is_small & (problem.tolerances is not None)
    is_noise = arrived & (norm <= _stopping.noise_target(problem))

    gain, patience = rule.patience(problem, state)
    gained = arrived & (merit < (1 - gain) * state.mark)
    last_gain = jnp.where(gained, steps, state.last_gain)
    exhausted = rejected & ((state.shortenings >= _MOST_SHORTENINGS) | jnp.isnan(state.step_norm2))
    status = first_status(
        (converged, Status.CONVERGED),
        (is_noise, Status.NOISE_LEVEL_REACHED),
        (~(trying | finite) | (exhausted & ~(finite & movable)), Status.NONFINITE),
        (exhausted | (steps - last_gain > patience), Status.STALLED),
    )

    next_test = state.next_confirmation
    wanted = active & ~rejected & (status == RUNNING)
    if next_test is not None:
        # A short step without gain hints at rounding. It is never itself a reason for success.
        resting = stepped & ~gained & (last_step_norm2 <= problem.eps * state.extent**2)
        is_due = (resting | (arrived & is_small)) & (passes >= next_test)
        next_test = jnp.where(is_due | (arrived & is_small & ~was_small), -1, next_test)

    # Propose. A linear solve waits if the run is about to be tested or to stop.
    waiting = (steps >= stop.steps) | (False if next_test is None else next_test < 0)
    last_pass = jnp.minimum(stop.passes, pause.passes + rule.least_passes(problem))
    momentum_norm2 = jnp.where(state.shortenings == 0, taken_norm2, 0)
    passes_left = jnp.where(waiting | ~wanted, 0, last_pass - passes)
    turn = Turn(point, merit, norm, target, last_step, momentum_norm2, steps, wanted, passes_left)
    proposal = rule.propose(problem, state, turn)
    proposed = wanted & proposal.ready

    # Halve a rejected step, but first cut an absurd one to a length that halving can deal with.
    longest = _LONGEST_RETRY * state.extent * lax.rsqrt(state.step_norm2)
    shortening = jnp.where(rejected, jnp.clip(longest, 1e-10, 0.5), 1)
    step = select(proposed, proposal.step, shortening * state.step)

    history = state.history
    if history is not None:
        history = _history.record_shortening(history, steps, shortening)
        unrecorded = stepped | (arrived & jnp.isinf(state.start_norm))
        history = _history.record_point(history, problem, steps, trial, norm, unrecorded)
        history = _history.record_step(history, steps, proposal.record, proposed)

    return State(
        x=x,
        step=step,
        best=select(improved, x, state.best),
        step_norm2=step @ step,
        extent=state.extent + jnp.sqrt(taken_norm2),
        norm=jnp.where(arrived, norm, state.norm),
        merit=jnp.where(arrived, merit, state.merit),
        best_merit=jnp.where(improved, merit, state.best_merit),
        best_norm=jnp.where(improved, norm, state.best_norm),
        start_norm=start_norm,
        mark=jnp.where(gained, merit, state.mark),
        last_gain=last_gain,
        shortenings=jnp.where(rejected, state.shortenings + 1, 0),
        phase=jnp.where(proposed | rejected, jnp.int32(TRY), RESUME),
        stage=state.stage,
        status=jnp.where(proposed, jnp.asarray(proposal.status, jnp.int32), status),
        steps=steps,
        passes=passes + proposal.passes,
        next_confirmation=next_test,
        memory=proposal.memory,
        history=history,
    )


def first_status(*cases: tuple[Array, Status], otherwise: ArrayLike = RUNNING) -> Array:
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, int(code), status)
    return status


def _confirm(problem: Problem, state: State, active: Array, limits: Limits) -> State:
    """Under the default rule, look for a root close by when the method pauses or gives up."""
    assert state.next_confirmation is not None
    is_running = state.status == RUNNING
    gave_up = (state.status >= int(Status.STALLED)) & jnp.isfinite(state.best_norm)
    beats_noise = (state.status == int(Status.NOISE_LEVEL_REACHED)) & (
        state.norm <= _stopping.root_tolerance(problem, state.start_norm)
    )
    due = active & (gave_up | beats_noise | (is_running & (state.next_confirmation < 0)))
    x = select(gave_up, state.best, state.x)
    budget = limits.passes - state.passes
    found = _confirmation.confirm(problem, x, state.best, state.start_norm, budget, due)
    passes = state.passes + found.passes
    # A linear solve that was waiting does not outlive the review.
    phase = jnp.where(due & (state.phase == RESUME), BEGIN, state.phase)
    # If rounding hides the answer, no stage can do better.
    status = first_status(
        (found.is_root, Status.CONVERGED),
        (found.is_unknowable & ~beats_noise, Status.STALLED),
        otherwise=state.status,
    )
    return state._replace(
        x=select(found.is_root, found.x, state.x),
        best=select(found.is_root, found.x, state.best),
        norm=jnp.where(found.is_root, found.norm, state.norm),
        best_norm=jnp.where(found.is_root, found.norm, state.best_norm),
        status=status,
        phase=jnp.where(found.is_unknowable, OVER, phase),
        passes=passes,
        # Spacing the tests keeps their share of the work small.
        next_confirmation=jnp.where(
            due, passes + passes // 4 + found.passes, state.next_confirmation
        ),
    )
