"""Begin a run, and decide what follows when a loop stops: polishing, a check, or the next stage."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._inputs.constraints import Box, is_empty
from ..._linear.vector import Vector
from ..._solution import Status
from ..._transforms import select
from ..goals import targets
from ..methods._contract import (
    ADRIFT,
    FAR,
    MINIMUM,
    NO_STEP,
    RESTING,
    RUNNING,
    SMALL,
    UNCERTAIN,
    Origin,
    first_status,
)
from ..methods._noisy_rows import Settling
from . import history
from .setup import Setup
from .state import BEGIN, CHECK, POLISH, SEARCH, State, at_start


def begin(setup: Setup) -> State:
    problem = setup.problem
    state = at_start(setup, history.blank(problem, setup.history))
    if isinstance(problem.constraint, Box):  # traced bounds could not be checked earlier
        status = first_status(
            (is_empty(problem.constraint), Status.NONFINITE), otherwise=state.status
        )
        state = state._replace(status=status)
    return state


def row_of(setup: Setup, state: State) -> Any:
    """Of the plan, for the loop that is to run."""
    if setup.plan.polisher is None:
        return state.stage
    return jnp.where(state.duty == POLISH, len(setup.plan.stages), state.stage)


def move_on(setup: Setup, state: State) -> State:
    """A state whose loop has not ended stays as it is."""
    origin: Any = np.int32(Origin.HERE)
    if setup.problem.is_sampled:
        state = _review_sample(setup, state)
    else:
        state = keep_verified(state)
        if state.review is not None:
            state, origin = _review(setup, state)
    if len(setup.plan.stages) > 1:
        state, origin = _hand_over(setup, state, origin)
    if setup.problem.gram is not None:
        state = state._replace(
            status=select(state.status == ADRIFT, np.int32(Status.DIVERGED), state.status)
        )
    is_internal = state.status > int(max(Status))
    state = state._replace(status=jnp.where(is_internal, int(Status.STALLED), state.status))
    x = _point_at(setup, state, origin)
    extent = state.extent
    if len(setup.plan.stages) > 1:  # after one that ran off, every step would look like rounding
        extent = jnp.where(origin == Origin.HERE.value, extent, 1 + x.norm())
    reserve = jnp.array(setup.plan.reserves, np.int32)[row_of(setup, state)]
    return state._replace(
        here=state.here._replace(x=x),
        extent=extent,
        reserve=select(state.duty == CHECK, 1, reserve),
    )


def keep_verified(state: State) -> State:
    """Rounding may favour an earlier point, but a loop that claims success has verified this."""
    is_verified = (state.status == int(Status.CONVERGED)) | (state.status <= MINIMUM)
    return state._replace(best=select(is_verified, state.here, state.best))


def _review(setup: Setup, state: State) -> tuple[State, Array]:
    """A search that has come to rest or failed may be at a root, so polish its point."""
    review, status, problem = state.review, state.status, setup.problem
    assert review is not None
    is_search = review.duty == SEARCH
    gave_up = state.has_failed & ~review.is_tested & jnp.isfinite(state.best.norm)
    polishes = is_search & (gave_up | (status == SMALL) | (status == RESTING))

    returns = ~is_search & (status != RUNNING)
    resumes = returns & (status == FAR) & (review.outcome == RESTING)
    is_noise = state.best.norm <= targets.noise_target(problem)
    outcome = first_status(
        (status == int(Status.CONVERGED), Status.CONVERGED),
        (resumes, RUNNING),
        (is_noise, Status.NOISE_LEVEL_REACHED),
        (status == UNCERTAIN, UNCERTAIN),
        otherwise=jnp.maximum(review.outcome, int(Status.STALLED)),
    )
    later = state._replace(
        status=jnp.where(polishes, RUNNING, jnp.where(returns, outcome, status)),
        phase=jnp.where(polishes | resumes, BEGIN, state.phase),
        review=review._replace(
            duty=jnp.where(polishes, POLISH, jnp.where(returns, SEARCH, review.duty)),
            outcome=jnp.where(polishes, status, review.outcome),
            # Spacing the looks keeps their share of the work small.
            next_due=jnp.where(resumes, state.passes + state.passes // 4, review.next_due),
            is_tested=review.is_tested | (returns & ~resumes),
        ),
    )
    return later, jnp.where(polishes & gave_up, np.int32(Origin.BEST), int(Origin.HERE))


def _review_sample(setup: Setup, state: State) -> State:
    """With data, whatever a search ends with is polished on a sample, and checked on all rows."""
    review, sampling = state.review, state.sampling
    assert review is not None and sampling is not None
    has_ended = (state.status != RUNNING) & (review.duty != CHECK)
    is_search = has_ended & (review.duty == SEARCH)
    is_root = has_ended & (review.duty == POLISH) & (state.status == int(Status.CONVERGED))
    may_be_root = is_search & bool(setup.plan.polisher)
    if (looks := sampling.looks) is not None:  # a level near rounding may be no noise at all
        may_be_root &= (looks.outcome == RUNNING) | (
            looks.least < setup.problem.eps**0.5 * looks.start
        )
    duty = jnp.where(may_be_root, POLISH, CHECK)
    duty = jnp.where(has_ended, duty, jnp.where(review.duty == CHECK, SEARCH, review.duty))
    status = jnp.where(has_ended, RUNNING, state.status)
    if any(isinstance(stage.method, Settling) for stage in setup.plan.stages):
        settles = (status == int(Status.NOISE_LEVEL_REACHED)) & (state.stage == 0)
        status = jnp.where(settles & (state.steps > 0), NO_STEP, status)
    return state._replace(
        here=select(is_search & (duty == POLISH), sampling.candidate, state.here),
        status=status,
        phase=jnp.where(has_ended, BEGIN, state.phase),
        review=review._replace(
            duty=duty.astype(np.int32),
            outcome=jnp.where(is_search, state.status, review.outcome),
            is_tested=is_root,
        ),
        sampling=sampling._replace(candidate=select(is_root, state.here, sampling.candidate)),
    )


def _hand_over(setup: Setup, state: State, origin: Any) -> tuple[State, Array]:
    """After a failure, start the next stage that has a chance, if there is one."""
    stages = setup.plan.stages
    origins = np.array([stage.origin for stage in stages], np.int32)
    goes_on, ahead = state.status == NO_STEP, np.arange(len(stages), dtype=np.int32) - state.stage
    # If rounding hides the answer, no search can do better.
    is_hopeful = jnp.isfinite(state.best.norm) & (state.status != UNCERTAIN)
    if setup.problem.gram is not None:
        is_hopeful &= state.status != ADRIFT
    has_chance = (ahead > 0) & (is_hopeful | np.array([s.method.is_guaranteed for s in stages]))
    if Origin.HERE in origins:
        has_chance &= (origins != Origin.HERE.value) | (goes_on & (ahead == 1))
    number = jnp.argmax(has_chance).astype(np.int32)

    # Among equally good least-squares points, keep the one that Gauss-Newton steps found. Margins
    # add up while the best point stays, so a winner's must outweigh the losers' before it.
    margins = [0 if s.origin is Origin.HERE else 1 if s.wins_ties else -0.25 for s in stages]
    factors = jnp.array(1 + np.array(margins) * setup.problem.eps**0.5, state.best.x.dtype)
    later = state._replace(
        best=state.best.with_merit(factors[number] * state.best.merit),
        step_norm2=0,
        shortenings=0,
        mark=jnp.where(goes_on, state.mark, jnp.inf),
        first_step=state.steps,
        phase=BEGIN,
        status=RUNNING,
        stage=number,
    )
    starts = state.has_failed & has_chance.any()
    return select(starts, later, state), jnp.where(starts, jnp.asarray(origins)[number], origin)


def _point_at(setup: Setup, state: State, origin: Array) -> Vector:
    problem, best, x = setup.problem, state.best.x, state.here.x
    origins = {stage.origin for stage in setup.plan.stages[1:]}
    x = select(origin >= Origin.BEST.value, best, x)
    if Origin.NEAR_BEST in origins:
        # A push would cost a wide system its nearest root, so that gets one only if it is pinned.
        may_push = (problem.f.size >= problem.x.size) | (state.steps == 0)
        # A constant seed would let XLA draw these early, and hold them all through the run.
        push = abs(best).map(lambda size: (size + 1) / 2) * best.noise(state.stage)
        x = select((origin == Origin.NEAR_BEST.value) & may_push, problem.project(best + push), x)
    return select(origin == Origin.X0.value, problem.x0(), x) if Origin.X0 in origins else x
