"""The loop that drives every method.

One turn evaluates F at the trial point, judges that point, and asks the method for the next step.
So F is compiled once, and one evaluation serves the stopping test and the vjp alike.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import _history, _stopping
from ._inputs.constraints import Box, is_empty
from ._inputs.problem import Problem
from ._solution import Status
from ._state import BEGIN, RESUME, RUNNING, TRY, State, StepRule, Turn
from ._transforms import select, when
from .methods import Method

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
        next_rounding_test=count if problem.tolerances is None else None,
        memory=method.initial_memory(problem, zero),
        history=_history.blank(problem, history) if history else None,
    )


def can_go_on(problem: Problem, method: Method, state: State, limits: Limits) -> Array:
    cost = 1 + method.rule(problem).least_passes(problem)
    within_limits = (state.steps < limits.steps) | (state.phase == BEGIN)
    return (state.status == RUNNING) & within_limits & (state.passes + cost <= limits.passes)


def advance(problem: Problem, method: Method, state: State, limits: Limits, pause: Limits) -> State:
    """Run until the solve ends or reaches `pause`. Pausing does not change the iterates."""
    rule = method.rule(problem)
    stop = Limits(jnp.minimum(limits.steps, pause.steps), limits.passes)

    def is_active(state: State) -> Array:
        return can_go_on(problem, method, state, stop) & (state.passes < pause.passes)

    def is_due(state: State) -> Array:
        test = state.next_rounding_test
        return is_active(state) if test is None else is_active(state) & (test >= 0)

    def turn(state: State) -> State:
        # Under vmap, finished members run this too. They must not prolong inner loops.
        return _turn(problem, rule, state, is_due(state), stop, pause)

    def turns_and_review(state: State) -> State:
        """Rare events are kept out of the turn, which must be lean."""
        active = is_active(state)
        state = lax.while_loop(is_due, turn, state)
        if state.next_rounding_test is not None:
            state = _test_rounding(problem, state, active, limits)
        return method.recover(problem, state)

    if problem.tolerances is not None and len(method.stage_names(problem)) == 1:
        return lax.while_loop(is_due, turn, state)
    return lax.while_loop(is_active, turns_and_review, state)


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
    settled = _stopping.has_converged(problem, x, last_step, taken_norm2, norm, state.norm)
    converged = arrived & is_small & settled

    gain, patience = rule.patience(problem, state)
    gained = arrived & (merit < (1 - gain) * state.mark)
    last_gain = jnp.where(gained, steps, state.last_gain)
    exhausted = rejected & ((state.shortenings >= _MOST_SHORTENINGS) | jnp.isnan(state.step_norm2))
    status = first_status(
        (converged, Status.CONVERGED),
        (~(trying | finite) | (exhausted & ~(finite & movable)), Status.NONFINITE),
        (exhausted | (steps - last_gain > patience), Status.STALLED),
    )

    next_test = state.next_rounding_test
    wanted = active & ~rejected & (status == RUNNING)
    if next_test is not None:
        # A short step without gain hints at rounding. It is never itself a reason for success.
        resting = stepped & ~gained & (last_step_norm2 <= problem.eps * state.extent**2)
        next_test = jnp.where(resting & (passes >= next_test), -1, next_test)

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
        next_rounding_test=next_test,
        memory=proposal.memory,
        history=history,
    )


def first_status(*cases: tuple[Array, Status], otherwise: ArrayLike = RUNNING) -> Array:
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, int(code), status)
    return status


def _test_rounding(problem: Problem, state: State, active: Array, limits: Limits) -> State:
    """Under the default rule, turn a pause in progress into success if the residual allows."""
    assert state.next_rounding_test is not None
    ended = active & (state.status >= int(Status.STALLED)) & jnp.isfinite(state.best_norm)
    due = ended | (active & (state.status == RUNNING) & (state.next_rounding_test < 0))

    def test(_: tuple, needed: Array) -> tuple[Array, Array]:
        best = select(needed, state.best, state.x)
        passes_left = jnp.where(needed, limits.passes - state.passes, 0)
        return _stopping.at_rounding_level(
            problem, best, state.best_norm, state.start_norm, ended, passes_left
        )

    explained, spent = when(
        due & (state.passes < limits.passes), test, (jnp.array(False), jnp.int32(0))
    )
    passes = state.passes + spent
    return state._replace(
        status=jnp.where(explained, int(Status.CONVERGED), state.status),
        passes=passes,
        # Spacing the tests keeps their share of the work small.
        next_rounding_test=jnp.where(due, passes + passes // 4 + spent, state.next_rounding_test),
    )
