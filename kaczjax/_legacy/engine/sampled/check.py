"""Judge a run's point on all rows: at the start, and whenever its loop has ended."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...._control import not_before, when
from ...._solution import Status
from ...._transforms import select
from ...goals import targets
from ...inputs.data.rows import NO_ROW
from ...inputs.problem import Problem
from ...methods._contract import RUNNING, first_status
from .. import history
from ..setup import Limits
from ..state import BEGIN, CHECK, Sampling, State
from . import kept_out
from .sweep import sweep

_MOST_DOUBTS = 3
_MISLEADING = 3  # the norm on all rows, over its estimate
_OUTLYING = 6  # a row's residual, over the root mean square


def is_due(state: State, limits: Limits) -> Any:
    """Also when a limit stops the run, so that its best point is a recent one."""
    return (state.status == RUNNING) & ((state.duty == CHECK) | ~state.can_go_on(limits))


def if_due(problem: Problem, state: State, limits: Limits, may_check: Any) -> State:
    def check(state: State, needed: Any) -> State:
        needed, at_hand = not_before(needed, problem)
        return _check(at_hand, state, limits)

    return when(may_check & is_due(state, limits), check, state)


def _check(problem: Problem, state: State, limits: Limits) -> State:
    sampling, review, table = state.sampling, state.review, problem.table
    assert sampling is not None and review is not None and table is not None
    is_start = sampling.checks == 0
    has_ended = (review.duty == CHECK) & ~is_start
    state = state._replace(status=jnp.where(has_ended, review.outcome, RUNNING))
    x, passes = sampling.candidate.x, state.passes + 1
    is_strict = has_ended & review.is_tested  # the default rule holds on a sample
    found = sweep(problem, x, len(sampling.pinned), is_strict, limits.passes - passes)
    point, is_finite = found.point, jnp.isfinite(found.point.norm)
    start_norm = jnp.where(is_start & is_finite, point.norm, state.start_norm)

    is_root = is_finite & (point.norm <= targets.root_tolerance(problem, start_norm))
    if problem.uses_default_rule:
        is_root = is_finite & is_strict & (found.sizes.max() == 0)
    is_noise = point.norm <= targets.noise_target(problem)
    is_best = is_root | is_noise | (point.merit < state.best.merit)
    if (looks := sampling.looks) is not None:
        seen = kept_out.verdict(looks, has_ended & ~is_root, point.merit, state.best.merit)
        is_best = is_root | seen.is_answer | (is_best & jnp.isinf(looks.rival))
        is_noise, looks = seen.is_noise, seen.looks
        state = state._replace(stage=state.stage - seen.yields.astype(np.int32))

    # The rows that the samples have missed join them, and the method tries again.
    was_misled = ~state.has_failed | is_strict | ~(point.norm <= _MISLEADING * state.here.norm)
    target = targets.target(problem, start_norm)
    excess, last_excess = (jnp.maximum(p.norm - target, 0) for p in (point, state.best))
    doubts = jnp.where(excess < last_excess / 2, 0, sampling.doubts + 1)
    retries = has_ended & ~(is_root | is_noise) & was_misled & (doubts < _MOST_DOUBTS)
    if looks is not None:  # rows that look wild may only be rare, so they get one such try
        may_be_rare = seen.has_wild_rows & (sampling.pinned == NO_ROW).all()
        retries = jnp.where(
            looks.outcome == RUNNING, retries, may_be_rare & (doubts < _MOST_DOUBTS)
        )
    floor = jnp.where(is_strict | ~is_finite, 0, _OUTLYING * point.norm / table.count**0.5)
    is_pinned = has_ended & (found.sizes > floor) & (is_finite | jnp.isinf(found.sizes))
    pinned = jnp.where(is_pinned, found.worst, sampling.pinned)
    if looks is not None:  # wild rows must not fill the next stage's batches
        pinned = jnp.where(retries, pinned, NO_ROW)
    status = first_status(
        (is_root, Status.CONVERGED),
        (is_noise, Status.NOISE_LEVEL_REACHED),
        (is_start & ~is_finite, Status.NONFINITE),
        (retries, RUNNING),
        (has_ended & ~state.has_failed, Status.STALLED),
        otherwise=state.status,
    )
    best = select(is_best, point, state.best)
    checked = state._replace(
        best=best,
        start_norm=start_norm,
        status=status,
        passes=passes + -(-found.products // table.chunks.total),
        history=history.record_point(
            state.history, problem, state.steps, point, is_start | is_root
        ),
    )
    anew = checked._replace(
        here=select(is_finite, point, best),
        step_norm2=jnp.zeros_like(state.step_norm2),
        shortenings=jnp.int32(0),
        mark=jnp.full_like(state.mark, jnp.inf),
        phase=jnp.int32(BEGIN),
        sampling=Sampling(
            candidate=sampling.candidate,
            pinned=pinned,
            credit=jnp.int32(0),
            checks=sampling.checks + 1,
            doubts=jnp.where(retries, doubts, 0),
            looks=looks,
        ),
    )
    # A run that has only met a limit can be resumed as if it had not.
    return select(is_start | has_ended, anew, checked)
