"""Put the default rule to the point of a search that has stopped, one correction at a time.

A correction is one of Newton's steps. So a run that has a loop for those takes it there, and its
linear solvers are compiled once. Any other run takes it here.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._inputs.system import System
from .._linear.linearization import Linearization
from .._linear.solvers.krylov import Krylov
from .._packing import together
from .._solution import Status
from .._stopping.rule import Correction, judge
from .._transforms import select
from ..methods._contract import CLOSE, RUNNING, Iterate
from ..methods._linearized import CORRECTOR
from .setup import Setup
from .state import State


def at_best_point(state: State) -> State:
    """A search that has failed may still have passed a root."""
    if state.review is None:
        return state
    has_failed = state.is_refining & ~state.review.has_begun & (state.status != CLOSE)
    return state._replace(x=select(has_failed, state.best, state.x))


def refine(setup: Setup, state: State, wanted: Any) -> State:
    """Judge the point and its correction, and move on to the next if it is no root."""
    system, review = setup.system, state.review
    assert review is not None
    point = system.linearize(state.x, state.linear.has_corners)
    if setup.corrector_loop is None:
        is_due = wanted & state.needs_correction
        state = _correct(setup, state, point, is_due)
        assert state.review is not None
        return _judged(setup, state, point, wanted & (~is_due | state.review.has_step))
    return _judged(setup, state, point, wanted & ~state.needs_correction)


def _correct(setup: Setup, state: State, point: Linearization, wanted: Any) -> State:
    system, norm, zero = setup.system, state.search.merit, jnp.zeros((), point.x.dtype)
    at = Iterate(point, norm, norm, state.step, zero, state.steps, extent=state.search.extent)
    at = at._replace(is_wanted=wanted, passes_left=setup.limits.passes - state.passes)
    step = CORRECTOR.step(system, state.correcting(at, np.True_), CORRECTOR.init(system, point.x))
    if not system.is_small:  # a vector less to hold during the solve, for a pass
        point.f = system.weighted(point.x.after(step.passes))
    return state.corrected(step._replace(passes=step.passes + 1), wanted)


def _judged(setup: Setup, state: State, point: Linearization, wanted: Any) -> State:
    system, review, linear = setup.system, state.review, state.linear
    assert review is not None
    wanted, is_solved, is_inconsistent = together(
        wanted,
        review.has_step & (review.outcome != int(Status.STALLED)),
        review.has_step & (review.outcome != RUNNING),
    )
    solvers = CORRECTOR.solvers(system)
    is_factored = solvers.holds(review.solver, lambda own: not isinstance(own.solver, Krylov))
    may_move = state.stage > 0 if system.is_iteration else np.True_
    given = Correction(
        state.step, is_solved, is_inconsistent, is_factored, may_move, state.start_norm, state.least
    )
    J = system.jacobian(point, system.is_small, linear.has_corners)
    verdict = judge(system, J, given, review.refinement, wanted)

    # A solver that has failed, or whose corrections do not shrink, may have missed small rows.
    solver = review.solver
    is_stuck = ~verdict.goes_on | (verdict.refinement.idle > 0)
    falls_back = review.has_step & is_stuck & solvers.is_brief(solver)
    finds_corner: Any = np.False_
    if linear.has_corners is not None:
        finds_corner = wanted & ~verdict.is_finite & ~linear.has_corners & ~verdict.goes_on
        linear = linear._replace(has_corners=(linear.has_corners & ~verdict.goes_on) | finds_corner)
    deserves_step = ~review.has_step & (verdict.is_near | (state.status == CLOSE))
    is_open = verdict.goes_on | falls_back | finds_corner | deserves_step
    later = review._replace(
        refinement=verdict.refinement,
        solver=solver + falls_back.astype(np.int32),
        has_begun=np.True_,
        has_step=np.False_,
        is_open=is_open,
    )
    return state._replace(
        x=verdict.x,
        step=select(system.structure is not None and wanted, verdict.open_rows, state.step),
        best=select(verdict.is_root, verdict.x, state.best),
        status=jnp.where(verdict.is_root, int(Status.CONVERGED), state.status),
        passes=state.passes
        + jnp.where(wanted, verdict.passes + 1 + _matrix_passes(system, point), 0),
        linear=linear,
        review=select(wanted, later, review),
    )


def _matrix_passes(system: System, point: Linearization) -> int:
    return point.as_map().matrix_passes if system.is_small else 0
