"""The loop that drives one method.

An iteration evaluates F at the trial point, judges that point, and asks the method for the next
step. So F is compiled once, and one evaluation serves the stopping test and the vjp alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import while_loop
from .._inputs.system import System
from .._linear.differences import hair
from .._linear.linearization import Evaluation
from .._linear.vector import Vector
from .._solution import Status
from .._stopping import targets
from .._transforms import select
from ..methods._contract import CLOSE, RUNNING, Iterate, Step, Stepper, first_status
from ..methods._linearized import CORRECTOR
from . import history
from .setup import Limits, Setup
from .state import Review, State

_FAST = 0.3  # a step that leaves less of the merit is not at rest, however short it is


def search(
    setup: Setup,
    method_at: Callable[[State], Stepper],
    state: State,
    memory: Any,
    pause: Limits,
    is_wanted: Callable[[State], Any],
    corrects: bool,
) -> tuple[State, Any]:
    """Take steps until the method ends or pauses. Pausing changes no iterate.

    A loop that `corrects` also finds the corrections of the default rule; see `refine`.
    """

    def is_active(carry: tuple[State, Any]) -> Array:
        state = carry[0]
        has_work = state.may_search(setup.limits, pause.steps)
        if corrects:
            has_work |= state.needs_correction & (state.passes < setup.limits.passes)
        return is_wanted(state) & has_work & (state.passes < pause.passes)

    def iterate(carry: tuple[State, Any]) -> tuple[State, Any]:
        state, memory = carry
        method = method_at(state)  # in here, or XLA would compile a kernel for each of its numbers
        is_correction = state.needs_correction if corrects else np.False_
        # Under vmap, finished members come here too. They must not prolong inner loops.
        later, at, is_refused = _visit(
            setup, method, state, memory, is_active(carry), is_correction
        )
        if not corrects:
            step = method.step(setup.system, at, memory)
            return _follow(setup, method, later, memory, at, step, is_refused), step.memory
        is_due = at.is_wanted | (is_correction & is_active(carry))
        asked = state.correcting(at, is_correction)._replace(is_wanted=is_due)
        step = method.step(setup.system, asked, memory)
        later = _follow(setup, method, later, memory, at, step, is_refused)
        corrected = state._replace(passes=state.passes + 1).corrected(step, is_correction)
        return select(is_correction, corrected._replace(history=later.history), later), step.memory

    return while_loop(is_active, iterate, (state, memory))


def _evaluate(
    system: System, method: Stepper, x: Vector, has_corners: Any
) -> tuple[Any, Array, Array]:
    """F at x; its merit, which is not finite unless the residual is; and the residual's norm."""
    point = (
        system.linearize(x, has_corners)
        if method.needs_products
        else Evaluation(system.weighted, x)
    )
    merit = point.f.norm(point.peak if method.needs_peak else None)
    if system.row_weights is None:
        return point, merit, merit
    norm = system.unweighted(point.f).norm()
    return point, jnp.where(jnp.isfinite(norm), merit, norm), norm


def _visit(
    setup: Setup, method: Stepper, state: State, memory: Any, is_active: Array, stays: Any
) -> tuple[State, Iterate, Array]:
    """Evaluate and judge the trial point. Also what to tell the method, and whether it refused."""
    system, last = setup.system, state.search
    is_first = last.is_first & ~stays
    moves = ~last.is_first & ~stays & jnp.isfinite(last.step_norm2)
    x = select(moves, system.project(method.trial(state.x, state.step, memory)), state.x)
    point, merit, norm = _evaluate(
        system, method, x, state.linear.has_corners if method.solvers(system) else None
    )
    stepped = moves & method.accepts(system, merit, memory)
    arrived = stepped | (is_first & (jnp.isfinite(merit) | method.is_guaranteed))
    step, step_norm2 = state.step, last.step_norm2
    if system.constraint is not None:
        step = select(stepped, x - state.x, step)
        step_norm2 = jnp.where(stepped, step @ step, step_norm2)

    is_start = jnp.isinf(state.start_norm) & jnp.isfinite(norm)
    start_norm = jnp.where(is_start, norm, state.start_norm)
    target = targets.root_target(system, setup.request.tolerances, start_norm, last.steps)
    is_small = arrived & jnp.isfinite(norm) & (norm <= target)
    is_noise = arrived & (norm <= targets.noise_target(system))

    steps = last.steps + stepped.astype(np.int32)
    patience = method.patience_for(system, memory, last.last_gain)
    gain, wait = patience.gain, patience.steps
    was_held = last.was_held
    if patience.if_held is not None and was_held is not None:
        was_held |= system.is_held(x)  # steps may lift x off its bounds for long
        gain, wait = select(was_held, patience.if_held, (gain, wait))
    has_gained = arrived & (merit < (1 - gain) * last.mark)
    last_gain = jnp.where(has_gained, steps, last.last_gain)

    is_close: Any = np.False_
    if setup.request.tolerances is None:  # then |F| alone proves nothing
        if not method.ends_itself:
            rest, tiny = patience.rest
            is_resting = stepped & (steps - last_gain >= rest) & (step_norm2 <= tiny**2 * (x @ x))
            is_close = is_small | (is_resting & (merit > _FAST * last.merit))
        is_noise &= ~is_small
        is_small = np.False_
    status = first_status(
        (is_small, Status.CONVERGED),
        (is_noise, Status.NOISE_LEVEL_REACHED),
        (is_close, CLOSE),
        (last.is_first & ~arrived, Status.NONFINITE),
        (steps - last_gain > wait, patience.status),
    )

    # With row weights, a point within the target beats one of lower merit that is not.
    is_best = (arrived & (merit < state.least)) | is_small | is_noise
    all_steps = state.steps + stepped.astype(np.int32)
    is_recorded = stepped | (arrived & is_start & (all_steps == 0))
    later = state._replace(
        x=select(arrived, x, state.x),
        step=step,
        best=select(is_best, x, state.best),
        least=jnp.where(is_best, merit, state.least),
        norm=jnp.where(arrived, norm, state.norm),
        start_norm=start_norm,
        status=status,
        steps=all_steps,
        passes=state.passes + 1,
        search=last._replace(
            merit=jnp.where(arrived, merit, last.merit),
            mark=jnp.where(has_gained, merit, last.mark),
            step_norm2=step_norm2,
            extent=last.extent + jnp.where(stepped, jnp.sqrt(step_norm2), 0),
            steps=steps,
            last_gain=last_gain,
            was_held=None if was_held is None else was_held & ~has_gained,
        ),
        history=history.with_point(
            state.history, setup.known_root, all_steps, x, norm, is_recorded
        ),
    )
    if later.review is not None and len(setup.stages) > 1:  # an old point need not be judged again
        is_open = later.review.is_open | is_best | (status == CLOSE)
        later = later._replace(review=later.review._replace(is_open=is_open))
    point.x = later.x  # the same wherever a step is wanted, and a vector less
    at = Iterate(
        point=point,
        merit=merit,
        norm=norm,
        last_step=step,
        last_step_norm2=step_norm2,
        steps=all_steps,
        shortenings=last.shortenings,
        last_merit=last.merit,
        has_gained=has_gained,
        target=jnp.maximum(target, targets.noise_target(system)),
        extent=later.search.extent,
        has_rule=setup.request.tolerances is None,
        is_first=last.is_first,
        is_wanted=is_active & arrived & (status == RUNNING),
        passes_left=setup.limits.passes - later.passes,
        linear=state.linear,
    )
    return later, at, ~arrived & ~last.is_first & ~stays


def _follow(
    setup: Setup,
    method: Stepper,
    state: State,
    memory: Any,
    at: Iterate,
    new: Step,
    is_refused: Any,
) -> State:
    """Take up the method's step, or else shorten the one that it has refused."""
    system, last = setup.system, state.search
    is_answered = at.is_wanted & new.is_ready
    factor, is_exhausted = method.shortening(at, memory)
    factor = jnp.where(is_refused, factor, 1)
    step = select(is_answered, new.step, factor * state.step)
    norm2 = (
        None if new.norm2 is None else select(is_answered, new.norm2, factor**2 * last.step_norm2)
    )

    # Where F has no finite slope, as on a corner, a point a hair away may have one.
    is_lost = is_answered & ~new.is_finite
    is_nudged = is_lost & (last.shortenings == 0)
    step = select(is_nudged, hair(state.x, state.steps), step)
    norm2 = (
        step @ step if norm2 is None else jnp.where(is_nudged, system.eps * last.extent**2, norm2)
    )

    gives_up = is_refused & (is_exhausted | jnp.isnan(last.step_norm2))
    status = first_status(
        (is_nudged, RUNNING),
        (is_lost | (gives_up & ~jnp.isfinite(at.merit + last.step_norm2)), Status.NONFINITE),
        (is_answered, jnp.asarray(new.status, np.int32)),
        (gives_up, method.patience_for(system, memory, last.last_gain).status),
        otherwise=state.status,
    )
    is_asked_again = at.is_wanted & ~new.is_ready
    shortenings = jnp.where(at.is_wanted, 0, last.shortenings)
    return state._replace(
        step=step,
        best=select(method.is_guaranteed and status == int(Status.CONVERGED), state.x, state.best),
        status=status,
        passes=state.passes + new.passes,
        linear=new.linear or state.linear,
        search=last._replace(
            step_norm2=jnp.where(is_asked_again, 0, norm2),
            shortenings=shortenings + (is_refused | is_nudged).astype(np.int32),
            is_first=is_asked_again,
        ),
        review=_following(system, state, new),
        history=history.with_step(state.history, state.steps, new.record, is_answered, factor),
    )


def _following(system: System, state: State, new: Step) -> Review | None:
    """Corrections skip a brief solver that the search has left behind."""
    if state.review is None or new.linear is None or CORRECTOR.solvers(system)[0].brief is None:
        return state.review
    return state.review._replace(solver=jnp.minimum(new.linear.index, 1))
