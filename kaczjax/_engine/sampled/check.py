"""Judge a run's point on all rows: at the start, and whenever its loop has ended."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._control import not_before
from ..._inputs.data import views
from ..._inputs.data.table import Part
from ..._inputs.problem import Problem
from ..._linear.vector import Vector
from ..._solution import Status
from ..._transforms import bounded_jit, select
from ...methods._contract import RUNNING, first_status
from .. import history
from ..setup import Limits
from ..state import BEGIN, Sampling, State
from ..stopping import targets
from ..stopping.confirmation import confirm
from .loop import per_pass, pinning
from .sweep import sweep

_MOST_DOUBTS = 3
_MISLEADING = 3  # the norm on all rows, over its estimate
_OUTLYING = 6  # a row's residual, over the root mean square


def is_due(state: State, limits: Limits) -> Any:
    return state.wants_check | ~state.can_go_on(limits)


@bounded_jit
def check(problem: Problem, state: State, limits: Limits, needed: Any) -> State:
    needed, problem = not_before(needed, problem)
    sampling, table, is_start = state.sampling, problem.table, state.wants_check
    assert sampling is not None and table is not None
    has_ended, passes = state.status != RUNNING, state.passes + 1
    x, is_strict = sampling.candidate.x, jnp.array(False)
    if problem.tolerances is None:
        x, is_strict, spent = _confirm_on_sample(
            problem, state, limits.passes - passes, needed & has_ended
        )
        passes += spent
    found = sweep(
        problem, x, len(sampling.pinned), is_strict, state.start_norm, limits.passes - passes
    )
    point, is_finite = found.point, jnp.isfinite(found.point.norm)
    start_norm = jnp.where(is_start & is_finite, point.norm, state.start_norm)

    is_root = is_finite & (point.norm <= targets.root_tolerance(problem, start_norm))
    if problem.tolerances is None:
        is_root = is_finite & is_strict & (found.sizes.max() == 0)
    is_noise = point.norm <= targets.noise_target(problem)
    is_best = is_root | is_noise | (point.merit < state.best.merit)

    # The rows that the samples have missed join them, and the method tries again.
    was_misled = ~state.has_failed | is_strict | ~(point.norm <= _MISLEADING * state.here.norm)
    target = targets.target(problem, start_norm)
    excess, last_excess = (jnp.maximum(p.norm - target, 0) for p in (point, state.best))
    doubts = jnp.where(excess < last_excess / 2, 0, sampling.doubts + 1)
    retries = has_ended & ~(is_root | is_noise) & was_misled & (doubts < _MOST_DOUBTS)
    floor = jnp.where(is_strict | ~is_finite, 0, _OUTLYING * point.norm / table.count**0.5)
    is_pinned = has_ended & (found.sizes > floor) & (is_finite | jnp.isinf(found.sizes))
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
        next_check=jnp.int32(0),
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
            pinned=jnp.where(is_pinned, found.worst, sampling.pinned),
            credit=jnp.int32(0),
            checks=sampling.checks + 1,
            doubts=jnp.where(retries, doubts, 0),
        ),
    )
    # A run that has only met a limit can be resumed as if it had not.
    return select(is_start | has_ended, anew, checked)


def _confirm_on_sample(
    problem: Problem, state: State, budget: Array, due: Array
) -> tuple[Vector, Array, Array]:
    """The default rule's corrected point; whether the sample has a root there; and the passes."""
    assert state.sampling is not None
    x, per = state.sampling.candidate.x, per_pass(problem, Part.SAMPLE)
    sample = views.drawn(pinning(problem, state), Part.SAMPLE, state.sampling.checks)
    allowed = jnp.clip(budget - 1, 0, 2**29 // per) * per
    found = confirm(sample, x, sample.share**0.5 * state.start_norm, allowed, due)
    return select(found.is_root, found.x, x), found.is_root, -(-found.passes // per)
