"""The loop that drives one method.

A turn evaluates F at the trial point, judges that point, and asks the method for the next step.
So F is compiled once, and one evaluation serves the stopping test and the vjp alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._control import while_loop
from .._inputs.data import views
from .._inputs.problem import Problem
from .._linear.linearization import Evaluation
from .._linear.vector import Vector
from .._solution import Status
from .._transforms import select
from ..methods._contract import MINIMUM, RUNNING, Stepper, Turn, first_status
from . import history
from .setup import Limits
from .state import BEGIN, NOW, RESUME, TRY, Point, State
from .stopping import targets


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
    method: Stepper,
    state: State,
    memory: Any,
    limits: Limits,
    pause: Limits,
    wanted: Any = True,
    resampling: Resampling | None = None,
) -> tuple[State, Any]:
    """Take turns until the method ends, pauses or needs a check. Pausing changes no iterate."""

    def is_active(carry: tuple[State, Any]) -> Array:
        return wanted & carry[0].is_active(limits, pause) & ~carry[0].awaits_check

    def turn(carry: tuple[State, Any]) -> tuple[State, Any]:
        before, memory = carry
        problem = fixed if resampling is None else resampling.problem_at(before)
        visit = judged = _evaluate(problem, method, before, memory)
        if resampling is not None:
            judged = visit._replace(point=resampling.estimate(before.here, visit.point))
        state, gained = _judge(problem, method, before, memory, judged)

        # Under vmap, finished members come here too. They must not prolong inner loops.
        wants_step = is_active(carry) & ~visit.refused & (state.status == RUNNING)
        has_steps = (state.steps < jnp.minimum(limits.steps, pause.steps)) | state.wants_check
        last_pass = jnp.minimum(limits.passes, pause.passes + state.stage.turn_passes)
        offer = Turn(
            point=visit.evaluation,
            merit=visit.point.merit,
            norm=visit.point.norm,
            last_step=state.step,
            last_step_norm2=state.step_norm2,
            steps=state.steps,
            shortenings=state.shortenings,
            last_merit=before.here.merit,
            gained=gained,
            mark=state.mark,
            target=targets.target(problem, state.start_norm),
            extent=state.extent,
            start_merit=state.start_norm * _typical_weight(problem),
            lowest=state.best.merit,
            is_first=before.phase == BEGIN,
            is_new=wants_step & visit.arrived,
            may_extrapolate=state.stage.label == 0,
            passes_left=jnp.where(wants_step & has_steps, last_pass - state.passes, 0),
        )
        return _choose_step(problem, method, state, memory, offer, wants_step, visit.refused)

    return while_loop(is_active, turn, (state, memory))


def _typical_weight(problem: Problem) -> Any:
    weights = problem.row_weights
    return 1 if weights is None or not problem.is_fit else weights.sum() / weights.size


def _evaluate(problem: Problem, method: Stepper, state: State, memory: Any) -> _Visit:
    is_first, is_trial = state.phase == BEGIN, state.phase == TRY
    moves = is_trial & jnp.isfinite(state.step_norm2)
    trial = problem.project(method.trial(state.here.x, state.step, memory))
    x = select(moves, trial, state.here.x)
    evaluation, point = _measure(problem, method, x)
    merit = jnp.where(jnp.isfinite(point.norm), point.merit, point.norm)
    arrived = (is_first | moves) & method.accepts(problem, merit, is_first, memory)
    return _Visit(evaluation, point, arrived, arrived & is_trial, is_trial & ~arrived)


def _measure(problem: Problem, method: Stepper, x: Vector) -> tuple[Evaluation, Point]:
    if problem.is_chunked:  # so all rows are meant, of which only the norms can be kept
        point = Point(x, *views.norms_on_all_rows(problem, x))
        return Evaluation(lambda _: Vector((point.merit,)), x), point
    evaluation = problem.linearize(x) if method.needs_products else Evaluation(problem.weighted, x)
    merit = evaluation.f.norm(evaluation.peak)
    if problem.row_weights is None:
        return evaluation, Point(x, merit, None)
    return evaluation, Point(x, problem.unweighted(evaluation.f).norm(), merit)


def _judge(
    problem: Problem, method: Stepper, state: State, memory: Any, visit: _Visit
) -> tuple[State, Array]:
    """The state after the visit, and whether that counts as progress."""
    _, point, arrived, stepped, _ = visit
    steps = state.steps + stepped.astype(jnp.int32)
    passes = state.passes + (state.phase != RESUME).astype(jnp.int32)
    is_start = jnp.isinf(state.start_norm) & jnp.isfinite(point.norm)
    start_norm = jnp.where(is_start, point.norm, state.start_norm)
    target = targets.target(problem, start_norm)
    is_small = arrived & jnp.isfinite(point.norm) & (point.norm <= target)
    was_small = jnp.isfinite(state.best.norm) & (state.best.norm <= target)
    # With row weights, a point within the target beats one of lower merit that is not.
    improved = arrived & jnp.where(was_small == is_small, point.merit < state.best.merit, is_small)

    step, step_norm2 = state.step, state.step_norm2
    if problem.constraint is not None:
        step = select(stepped, point.x - state.here.x, step)
        step_norm2 = step @ step

    patience = method.patience_for(problem, memory, state.last_gain - state.first_step)
    gained = arrived & (point.merit < (1 - patience.gain) * state.mark)
    last_gain = jnp.where(gained, steps, state.last_gain)
    # Under the default rule a small residual is only a reason to look closer.
    is_root = problem.tolerances is not None and point.norm <= targets.root_tolerance(
        problem, start_norm
    )
    status = first_status(
        (is_small & is_root, Status.CONVERGED),
        (arrived & (point.norm <= targets.noise_target(problem)), Status.NOISE_LEVEL_REACHED),
        ((state.phase == BEGIN) & ~arrived, Status.NONFINITE),
        (steps - last_gain > patience.steps, patience.status),
    )

    next_check = state.next_check
    if next_check is not None and not method.is_guaranteed:
        # A short step without gain hints at rounding. It is never itself a reason for success.
        resting = stepped & ~gained & (step_norm2 <= problem.eps * state.extent**2)
        is_due = ((resting | is_small) & (passes >= next_check)) | (is_small & ~was_small)
        next_check = jnp.where(is_due, NOW, next_check)

    is_recorded = stepped | (arrived & is_start & (steps == 0))
    later = state._replace(
        here=select(arrived, point, state.here),
        best=select(improved, point, state.best),
        step=step,
        step_norm2=step_norm2,
        extent=state.extent + jnp.where(stepped, jnp.sqrt(step_norm2), 0),
        start_norm=start_norm,
        mark=jnp.where(gained, point.merit, state.mark),
        last_gain=last_gain,
        status=status,
        steps=steps,
        passes=passes,
        next_check=next_check,
        is_refuted=None if state.is_refuted is None else state.is_refuted & ~improved,
        history=history.record_point(state.history, problem, steps, point, is_recorded),
    )
    return later, gained


def _choose_step(
    problem: Problem,
    method: Stepper,
    state: State,
    memory: Any,
    turn: Turn,
    wants_step: Array,
    refused: Array,
) -> tuple[State, Any]:
    """The method's next step, or a shorter one in place of a step that it has refused."""
    proposal = method.propose(problem, turn, memory)
    proposed = wants_step & proposal.ready
    factor, is_exhausted = method.shortening(state.step_norm2, state.extent, state.shortenings)
    factor = jnp.where(refused, factor, 1)
    step = select(proposed, proposal.step, factor * state.step)

    gives_up = refused & (is_exhausted | jnp.isnan(state.step_norm2))
    status = first_status(
        (proposed, jnp.asarray(proposal.status, jnp.int32)),
        (gives_up & ~jnp.isfinite(turn.merit + state.step_norm2), Status.NONFINITE),
        (gives_up, method.patience_for(problem, memory, state.last_gain - state.first_step).status),
        otherwise=state.status,
    )
    later = state._replace(
        step=step,
        step_norm2=step @ step,
        shortenings=jnp.where(proposed, 0, state.shortenings + refused.astype(jnp.int32)),
        phase=jnp.where(proposed | refused, jnp.int32(TRY), RESUME),
        status=status,
        passes=state.passes + proposal.passes,
        history=history.record_step(state.history, state.steps, proposal.record, proposed, factor),
    )
    if problem.is_fit:  # rounding may favour an earlier point, but this one is verified
        later = later._replace(best=select(status <= MINIMUM, state.here, state.best))
    return later, proposal.memory
