"""Newton's steps on the gradient, and the verdict on where they lead. docs/fitting.md has the rule.

A small gradient proves nothing: it is small on a plateau, and on the way to infinity. At a minimum
Newton's corrections also die out, or at least move too little to change the Jacobian.
"""

from __future__ import annotations

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._control import when
from ...._inputs.checks import LARGEST_COUNT
from ...._linear.maps import TERM_PROBES
from ...._linear.vector import Vector, ratio
from ...._solution import Status
from ...._transforms import select
from ...inputs.objective import Objective
from ...inputs.problem import Problem
from ...linear.refinement import THREE_DIGITS, ULPS
from .._contract import (
    FLAT_MINIMUM,
    MINIMUM,
    NO_STEP,
    Patience,
    Proposal,
    StepRecord,
    Turn,
    first_status,
)
from . import plateau
from .approach import FitStepper, is_near_underflow, least_gain

VERDICT_PASSES = 1 + TERM_PROBES + plateau.MOST_PASSES  # at most
_PATIENCE = 20  # steps that neither gain nor shrink
_TRIES = 8


class Correction(NamedTuple):
    """Newton's, for the unknowns that no bound holds."""

    step: Vector
    reach: Array  # its length in the Hessian's norm, which has the units of f
    offset: Array  # the part of f in the range of J. In a curved valley this is far larger
    columns: Vector  # the effect of each unknown on f; zero if it has none
    escape: Vector  # a long step down a direction of negative curvature
    is_saddle: Array
    is_adrift: Array
    is_solved: Array
    is_blind: Array  # to a direction that rounding hides, and in which |f| may still fall
    is_regular: Array
    gives_up: Any = None  # the stage can do no more
    is_rounding: Any = None  # the gradient is. Only told with factors, which miss no direction


class _Memory(NamedTuple):
    ceiling: Array  # infinite before the first point
    columns: Vector
    reach: Array
    length: Array  # of the shortest correction since the last gain, weighted by its columns
    offset: Array  # when that last fell
    idle: Array
    failure: Array  # the status, should the run end here
    solver: Any


class Finish(FitStepper):
    needs_audit: ClassVar[bool] = False  # so the next stage has the last word on a minimum

    @abc.abstractmethod
    def correct(
        self, problem: Problem, turn: Turn, memory: Any
    ) -> tuple[Correction, Array, Array, Any]:
        """The correction; whether it is ready; the passes; and the solver's memory."""

    def blank_solver(self, problem: Problem, zero: Vector, rung: Any) -> Any:
        return None

    def rung(self, solver: Any) -> Any:
        return 0

    def is_last_resort(self) -> Any:
        """If not, other attempts go before a flat minimum is taken, or a long valley followed."""
        return jnp.array(True)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Memory:
        infinite, stalled = jnp.array(jnp.inf, zero.dtype), jnp.int32(Status.STALLED)
        solver = self.blank_solver(problem, zero, rung)
        return _Memory(infinite, zero, infinite, infinite, infinite, jnp.int32(0), stalled, solver)

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        return Patience(least_gain(problem, last_gain, 0.01), LARGEST_COUNT, memory.failure)

    def step(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        x, eps, merit = turn.point.x, problem.eps, turn.merit
        fresh = self.init(problem, x.zeros(), 0, True)._replace(solver=memory.solver)
        last = select(turn.is_first, fresh, memory)
        last = last._replace(idle=jnp.where(turn.gained, -1, last.idle))
        spare = turn._replace(passes_left=jnp.maximum(turn.passes_left - VERDICT_PASSES, 0))
        found, ready, passes, solver = self.correct(problem, spare, last.solver)

        terms = (found.columns * x).norm()
        is_slight = found.reach <= eps ** (1 / 3) * merit + eps**0.5 * terms
        may_be_root = ready & (merit <= 4 * eps * terms)
        is_root, spent = _is_root(problem, x, may_be_root)
        is_settled = is_root | _is_settled(problem, turn, last, found, terms, memory.idle)
        is_adrift = found.is_adrift
        if problem.least_gain is not None:
            is_enough = found.is_solved & (
                jnp.maximum(found.reach, found.offset) <= allowed_gain(problem, turn)
            )
            is_settled, is_adrift = is_settled | is_enough, is_adrift & ~is_enough
        escapes = found.is_saddle & ~is_root & (is_settled | is_slight & ~found.is_solved)
        may_end = ready & is_settled & ~escapes
        is_due = may_end | may_be_root
        is_plateau, probes = plateau.is_on_one(problem, turn, found.columns, terms, is_due)

        slack = eps**0.5 * (merit + terms)
        later = _remember(turn, last, found, eps)._replace(
            # Rounding hides the gain of a slight step.
            ceiling=merit + jnp.where(is_slight & ~escapes, slack, 0),
            failure=jnp.where(
                escapes, int(Status.STATIONARY), _failure(problem, turn, last, found)
            ),
        )
        # Before the residual underflows, see whether it vanishes with the negligible unknowns.
        is_cut_off = is_near_underflow(merit)
        tiny = x.masked(abs(x).map(jnp.less, _negligible(problem)))
        is_stuck = (later.idle > _PATIENCE) | (is_cut_off & (tiny.max_abs() == 0))
        step = select(is_cut_off, -1.0 * tiny, select(escapes, found.escape, found.step))
        is_stuck |= jnp.isinf(norm2 := step @ step)
        if found.gives_up is not None:
            is_stuck |= found.gives_up

        is_final = found.is_regular | (merit <= slack) | self.is_last_resort()
        is_final &= merit <= turn.lowest + 10 * slack
        status = first_status(
            (~jnp.isfinite(found.reach), Status.NONFINITE),
            (is_due & is_plateau, Status.PLATEAU),
            ((may_end | ~self.is_last_resort()) & is_adrift, Status.DIVERGED),
            (may_end & found.is_blind & ~is_root, Status.STALLED),
            (may_end & is_final & ~is_root & self.needs_audit, NO_STEP),
            (may_end & is_final & found.is_regular, MINIMUM),
            (may_end & is_final, FLAT_MINIMUM),
            (may_end | is_stuck, later.failure),
        )
        return Proposal(
            step,
            StepRecord(1, 0, problem.f.size, False),
            passes + spent + probes,
            select(ready, later, last)._replace(solver=solver),
            ready,
            status,
            norm2=norm2,
            rung=self.rung(solver),
        )


def allowed_gain(problem: Problem, turn: Turn) -> Any:
    """The part of f that `rtol` lets a fit leave."""
    return 0 if problem.least_gain is None else jnp.sqrt(problem.least_gain) * turn.merit


def negligible_gain(problem: Problem, turn: Turn, terms: Array) -> Array:
    """The part of f that a step may still be able to remove at a minimum."""
    eps = problem.eps
    # F may hide larger terms than those of x. But those of x grow without limit if it runs off.
    rounding = max(ULPS * eps, 1e-12) * terms + eps**0.5 * jnp.minimum(terms, turn.start_merit)
    return eps ** (1 / 3) * turn.merit + rounding


def _is_root(problem: Problem, x: Vector, is_likely: Array) -> tuple[Array, Array]:
    """Row by row, since the norm would hide one in small units; and the passes."""

    def test(_: Array, needed: Array) -> Array:
        return Objective(problem, x * needed.astype(x.dtype), 1.0).is_rounding()  # see `when`

    passes = jnp.where(is_likely, jnp.int32(1 + TERM_PROBES), 0)
    return when(is_likely, test, jnp.array(False)), passes


def _remember(turn: Turn, last: _Memory, found: Correction, eps: float) -> _Memory:
    shrinks = (turn.shortenings == 0) & ((last.columns * found.step).norm() < 0.8 * last.length)
    levels = (found.offset > eps * turn.merit) & (found.offset < 0.9 * last.offset)
    return last._replace(
        columns=found.columns,
        reach=found.reach,
        # Or corrections that are mere noise would seem to shrink again and again.
        length=jnp.fmin(
            (found.columns * found.step).norm(), jnp.where(turn.gained, jnp.inf, last.length)
        ),
        offset=jnp.where(levels, found.offset, last.offset),
        idle=jnp.where(shrinks | levels, 0, last.idle + 1),
    )


def _is_settled(
    problem: Problem, turn: Turn, last: _Memory, found: Correction, terms: Array, idle: Array
) -> Array:
    eps, merit, x = problem.eps, turn.merit, abs(turn.point.x)

    is_flat = found.reach <= negligible_gain(problem, turn, terms)
    noise = 2 * eps * terms / problem.f.size**0.5  # in any one direction
    is_flat &= found.offset <= eps ** (1 / 3) * merit + 1.5 * found.reach + noise
    # Rounding x scatters the steps, so take a few more before leaving 0.5 % of |f| ungained.
    is_flat &= (
        (10 * found.reach <= merit) | (idle >= _TRIES) | (merit <= eps**0.5 * turn.start_merit)
    )
    is_precise = _is_within(found.step, eps**0.75 * x)
    is_precise &= found.reach <= eps ** (2 / 3) * merit + 4 * eps * terms
    # Newton's method slows down only in rounding, or where the Hessian is singular.
    is_slow = (turn.shortenings == 0) & (found.reach >= last.reach / 4)
    if found.is_rounding is not None:  # then a curved valley, which slows it too, is not mistaken
        is_slow = found.is_rounding | (is_slow & (found.reach >= last.reach))
    is_steady = _is_steady(last, found)
    is_vanishing = is_slow & _is_within(found.step, eps**0.75 * x + _negligible(problem))
    return found.is_solved & (
        (is_flat & (is_precise | (is_slow & is_steady) | is_vanishing))
        | (is_vanishing & (merit <= eps * turn.start_merit))
    )


def _is_within(values: Vector, allowed: Vector) -> Array:
    return ~values.exceeds(allowed).any()


def _is_steady(last: _Memory, found: Correction) -> Array:
    """Whether the last step has left J as it was."""
    return _is_within(found.columns - last.columns, THREE_DIGITS * found.columns)


def _negligible(problem: Problem) -> Vector:
    """An unknown on its way to zero has no size but that of its start."""
    start = abs(problem.x0())
    return ULPS * problem.eps * start.map(lambda size: jnp.where(size > 0, size, start.max()))


def _failure(problem: Problem, turn: Turn, last: _Memory, found: Correction) -> Array:
    """Why Newton's steps lead nowhere."""
    x, start, step = turn.point.x, abs(problem.x0()), found.step

    def runs_off(entry: Array, first: Array, change: Array) -> Array:
        goes_on = (jnp.abs(entry) > 2 * first) & (ratio(change, entry) > THREE_DIGITS)
        # An unknown that moves and leaves J as it was only creeps along a weak direction.
        return (goes_on & ~_is_steady(last, found)) | (ratio(jnp.abs(entry), first) > 100)

    def has_faded(entry: Array, first: Array, column: Array, change: Array) -> Array:
        is_idle = column * jnp.maximum(jnp.abs(entry), first) < THREE_DIGITS * turn.merit
        return is_idle & (jnp.abs(ratio(change, entry)) > THREE_DIGITS)

    return first_status(
        (found.is_adrift | x.map(runs_off, start, step).any(), Status.DIVERGED),
        (x.map(has_faded, start, found.columns, step).any(), Status.PLATEAU),
        otherwise=int(Status.STALLED),
    )
