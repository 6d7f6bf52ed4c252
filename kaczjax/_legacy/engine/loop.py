"""The loop that drives one method.

A turn evaluates F at the trial point, judges that point, and asks the method for the next step.
So F is compiled once, and one evaluation serves the stopping test and the vjp alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import while_loop
from ..._linear.linearization import Evaluation
from ..._linear.vector import Vector
from ..._solution import Status
from ..._transforms import may_hold, select
from ..goals import targets
from ..inputs.data import views
from ..inputs.problem import Problem
from ..methods._contract import RESTING, RUNNING, SMALL, Proposal, Stepper, Turn, first_status
from . import history, probe
from .setup import Limits
from .state import BEGIN, PROBE, RESUME, SEARCH, TRY, Point, State


class _Visit(NamedTuple):
    """A point that has been evaluated."""

    evaluation: Any
    point: Point
    arrived: Array  # it is new, and the method accepts it
    stepped: Array  # and it is not the method's first
    refused: Array


class Resampling(NamedTuple):
    """For a loop whose every step has other rows."""

    problem_at: Callable[[State], Problem]
    weight: float  # of the latest rows, in the running estimate of the norm

    def estimate(self, last: Point, new: Point) -> Point:
        def blend(old: Any, now: Any) -> Any:
            if now is None or self.weight == 1:
                return now
            return jnp.hypot((1 - self.weight) ** 0.5 * old, self.weight**0.5 * now)

        return Point(new.x, *map(blend, last[1:], new[1:]))


def iterate(
    fixed: Problem,
    method_at: Callable[[State], Stepper],
    state: State,
    memory: Any,
    limits: Limits,
    pause: Limits,
    is_wanted: Callable[[State], Any],
    resampling: Resampling | None = None,
) -> tuple[State, Any]:
    """Take turns until the method ends or pauses. Pausing changes no iterate."""

    def is_active(carry: tuple[State, Any]) -> Array:
        return is_wanted(carry[0]) & carry[0].is_active(limits, pause)

    def body(carry: tuple[State, Any]) -> tuple[State, Any]:
        state, memory = carry
        method = method_at(state)  # in here, or XLA would compile a kernel for each of its numbers
        problem = fixed if resampling is None else resampling.problem_at(state)
        # Under vmap, finished members come here too. They must not prolong inner loops.
        return turn(problem, method, state, memory, limits, pause, is_active(carry), resampling)

    return while_loop(is_active, body, (state, memory))


def turn(
    problem: Problem,
    method: Stepper,
    before: State,
    memory: Any,
    limits: Limits,
    pause: Limits,
    active: Any,
    resampling: Resampling | None = None,
) -> tuple[State, Any]:
    is_exact = method.solves_exactly(problem, memory) if problem.uses_default_rule else np.False_
    is_away = before.duty == PROBE if may_hold(is_exact) else np.False_
    visit = judged = _evaluate(problem, method, before, memory, is_away)
    if resampling is not None:
        judged = visit._replace(point=resampling.estimate(before.here, visit.point))
    state, gained = _judge(problem, method, before, memory, judged)
    if may_hold(is_exact):
        state = probe.begin_if_due(state, is_exact)

    visit.evaluation.x = state.here.x  # the same wherever a step is wanted, and a vector less
    wants_step = active & ~visit.refused & (state.status == RUNNING)
    last_pass = jnp.minimum(limits.passes, pause.passes + state.reserve)
    may_spend = wants_step & state.has_steps(limits, pause.steps)
    offer = Turn(
        point=visit.evaluation,
        merit=visit.point.merit,
        norm=visit.point.norm,
        last_step=state.length * state.step,
        last_step_norm2=state.step_norm2,
        steps=state.steps,
        shortenings=state.shortenings,
        last_length=before.length,
        last_merit=before.here.merit,
        gained=gained,
        target=targets.target(problem, state.start_norm),
        extent=state.extent,
        start_merit=state.start_norm * _typical_weight(problem),
        lowest=state.best.merit,
        start_norm=state.start_norm,
        is_first=before.phase == BEGIN,
        is_new=wants_step & visit.arrived,
        is_refused=visit.refused,
        is_probe=state.duty == PROBE if may_hold(is_exact) else np.False_,
        passes_left=jnp.where(may_spend, last_pass - state.passes, 0),
    )
    proposal, is_search = method.step(problem, offer, memory), ~method.polishes
    if may_hold(is_exact):
        has_steps = state.steps < limits.steps
        state, proposal = probe.answer(problem, state, proposal, is_away, has_steps)
        is_search = state.duty == SEARCH
    state = _choose_step(problem, method, state, memory, offer, proposal, wants_step, is_search)
    return state, proposal.memory


def _typical_weight(problem: Problem) -> Any:
    weights = problem.row_weights
    return 1 if weights is None or not problem.is_fit else weights.sum() / weights.size


def _evaluate(problem: Problem, method: Stepper, state: State, memory: Any, is_away: Any) -> _Visit:
    """A point that `is_away` only serves a test, and the run does not move there."""
    is_first, is_trial = state.phase == BEGIN, state.phase == TRY
    moves: Any = select(is_trial, jnp.isfinite(state.step_norm2), np.False_)
    trial = problem.project(method.trial(state.here.x, state.length * state.step, memory))
    x = select(moves, trial, state.here.x)
    evaluation, point = _measure(problem, method, x)
    merit = jnp.where(jnp.isfinite(point.norm), point.merit, point.norm)
    arrived = (is_first | moves) & method.accepts(problem, merit, memory) & ~is_away
    return _Visit(evaluation, point, arrived, arrived & is_trial, is_trial & ~(arrived | is_away))


def _measure(problem: Problem, method: Stepper, x: Vector) -> tuple[Evaluation, Point]:
    if problem.is_chunked:  # so all rows are meant, of which only the norms can be kept
        norms, gradient = views.read_all_rows(problem, x, method.needs_gradient)
        point = Point(x, *norms)
        summary = Evaluation(lambda _: Vector((point.merit,)), x)
        summary.gradient = gradient
        return summary, point
    evaluation = problem.linearize(x) if method.needs_products else Evaluation(problem.weighted, x)
    merit = evaluation.f.norm(evaluation.peak if method.needs_peak else None)
    if not problem.is_weighted:
        return evaluation, Point(x, merit, None)
    return evaluation, Point(x, problem.plain(x, evaluation.f).norm(), merit)


def _judge(
    problem: Problem, method: Stepper, state: State, memory: Any, visit: _Visit
) -> tuple[State, Array]:
    """The state after the visit, and whether that counts as progress."""
    point, arrived, is_search = visit.point, visit.arrived, ~method.polishes
    stepped = visit.stepped & is_search  # polishing counts as passes, not as steps
    steps = state.steps + stepped.astype(jnp.int32)
    passes = state.passes + (state.phase != RESUME).astype(jnp.int32)
    is_start = jnp.isinf(state.start_norm) & jnp.isfinite(point.norm)
    start_norm = jnp.where(is_start, point.norm, state.start_norm)

    step, length, step_norm2 = state.step, state.length, state.step_norm2
    if problem.constraint is not None:
        step, length = select(visit.stepped, (point.x - state.here.x, 1), (step, length))
        step_norm2 = length**2 * (step @ step)

    patience = method.patience_for(problem, memory, state.last_gain - state.first_step)
    gain, wait = patience.gain, patience.steps
    if patience.if_held is not None:
        gain, wait = select(problem.is_held(point.x), patience.if_held, (gain, wait))
    gained = arrived & (point.merit < (1 - gain) * state.mark)
    last_gain = jnp.where(gained, steps, state.last_gain)
    is_found = arrived & is_search & jnp.isfinite(point.norm)
    is_small = is_found & (point.norm <= targets.root_tolerance(problem, start_norm))
    is_noise = is_found & (point.norm <= targets.noise_target(problem))
    # With row weights, a point within the target beats one of lower merit that is not.
    improved = arrived & (point.merit < state.best.merit)
    review, is_resting = state.review, np.False_
    if not problem.uses_default_rule:
        improved |= is_small
    elif method.is_guaranteed:
        is_small = np.False_
    else:
        assert review is not None
        is_resting = stepped & ~gained & (step_norm2 <= problem.eps * state.extent**2)
        # Nor can a later step do better than one that has left only its own rounding errors.
        is_resting |= stepped & (point.merit <= probe.SPENT * problem.eps * state.here.merit)
        is_resting &= passes >= review.next_due
    if review is not None:
        review = review._replace(is_tested=review.is_tested & ~improved)
    status = first_status(
        (is_small, SMALL if problem.uses_default_rule else Status.CONVERGED),
        (is_noise, Status.NOISE_LEVEL_REACHED),
        ((state.phase == BEGIN) & ~arrived, Status.NONFINITE),
        (is_search & (steps - last_gain > wait), patience.status),
        (is_resting, RESTING),
    )

    is_recorded = stepped | (arrived & is_start & (steps == 0))
    later = state._replace(
        here=select(arrived, point, state.here),
        best=select(improved | is_noise, point, state.best),
        step=step,
        length=length,
        step_norm2=step_norm2,
        extent=state.extent + jnp.where(stepped, jnp.sqrt(step_norm2), 0),
        start_norm=start_norm,
        mark=jnp.where(gained, point.merit, state.mark),
        last_gain=last_gain,
        status=status,
        steps=steps,
        passes=passes,
        review=review,
        history=history.record_point(state.history, problem, steps, point, is_recorded),
    )
    return later, gained


def _choose_step(
    problem: Problem,
    method: Stepper,
    state: State,
    memory: Any,
    turn: Turn,
    proposal: Proposal,
    wants_step: Array,
    is_search: Any,
) -> State:
    """Take up the proposal, or else shorten a step that the method has refused."""
    refused = turn.is_refused
    is_answered = wants_step & proposal.ready
    proposed = is_answered & (proposal.status == RUNNING)
    factor, is_exhausted = method.shortening(turn, memory)
    factor = jnp.where(refused, factor, 1)
    step, length = (proposal.step, 1) if proposal.keeps_last else (state.step, state.length)
    step = select(proposed, proposal.step, step)
    length = jnp.where(proposed, proposal.length, factor * length)
    if proposal.norm2 is None:
        step_norm2 = length**2 * (step @ step)
    else:
        step_norm2 = jnp.where(proposed, length**2 * proposal.norm2, factor**2 * state.step_norm2)

    gives_up = refused & (is_exhausted | jnp.isnan(state.step_norm2))
    status = first_status(
        (is_answered, jnp.asarray(proposal.status, jnp.int32)),
        (gives_up & ~jnp.isfinite(turn.merit + state.step_norm2), Status.NONFINITE),
        (gives_up, method.patience_for(problem, memory, state.last_gain - state.first_step).status),
        otherwise=state.status,
    )
    return state._replace(
        step=step,
        length=length,
        step_norm2=step_norm2,
        shortenings=jnp.where(proposed, 0, state.shortenings + refused.astype(jnp.int32)),
        phase=jnp.where(proposed | refused, jnp.int32(TRY), RESUME),
        status=status,
        passes=state.passes + proposal.passes,
        rung=jnp.where(wants_step & is_search, proposal.rung, state.rung),
        history=history.record_step(
            state.history,
            state.steps,
            proposal.record,
            proposed & is_search,
            jnp.where(is_search, factor, 1),
        ),
    )
