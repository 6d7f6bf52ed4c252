"""What is particular to the stage that polishes a root, and puts the default rule's test to it.

A search reduces |F|, which is blind to small equations and small unknowns. This stage takes
Newton's steps with each row scaled by its terms, until the test passes or the steps stop helping.

An unknown whose answer is zero never gets a correct digit that way. So after a step that changed
some unknowns by much of their size, the next one sets those to zero. If the rows are not all small
there, a third step takes that back.

Where x has no correct digit, as in a decaying tail, its terms are noise, and as weights they ruin
an iterative solver. So there it first tries plain steps, with equal weights, which resolve the tail
a few decades at a time. If they work, the equations share a unit, and the verdict can be plain too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linear.vector import Vector
from ..._solution import Status
from ..._transforms import may_hold, select
from ..goals import root, targets
from ..goals.root import SURE, Rows
from ..inputs.problem import Problem
from ..linear.refinement import THREE_DIGITS
from ._contract import FAR, UNCERTAIN, Turn, first_status

_RISE = 3  # a step that does not even beat the last one counts as this many without a gain
_PATIENCE = 4 * _RISE
_MOST_DOUBTS = 5
_STREAK = 3  # one random estimate of the forward error can be small by luck
_MOST_STEPS = 400
_DIGIT = 0.1
_LEAP_PERIOD = 3  # corrections
_MOST_MULTIPLICITY = 16  # k, of a root at zero. Near it a Newton step is -x / k

NOTHING, _CORRECTION, _LEAP = map(np.int32, range(3))
_UNTRIED, _WORKING, _FAILED = map(np.int32, range(3))


class Findings(NamedTuple):
    rows: Rows
    leaps: Any = np.False_  # to zero. Then the rows have not been judged


class Polish(NamedTuple):
    lowest: Any  # the largest row that is not small, at its best; infinite if all were small
    latest: Any  # and at the last correction
    backward_error: Any  # at the last correction
    steps: Any = np.int32(0)  # corrections
    idle: Any = np.int32(0)  # of those, since its best
    doubts: Any = np.int32(0)  # points with small rows whose correction was too long
    streak: Any = np.int32(0)  # points in a row that had three digits
    came_by: Any = NOTHING  # the kind of the last step
    is_lenient: Any = np.False_  # rounding level seems out of reach; F may have noise of its own
    plain_steps: Any = _UNTRIED

    def examine(self, problem: Problem, turn: Turn, wanted: Any) -> Findings:
        leaps = self.came_by == _CORRECTION
        if may_hold(leaps):
            # A leap hides the rate at which steps shrink, by which a multiple root's are stretched.
            is_due = wanted & ((self.steps % _LEAP_PERIOD == 1) | jnp.isinf(self.lowest))
            leaps &= is_due & _leap(turn.point.x, turn.last_step).map(lambda d: d != 0).any()
        is_above = turn.norm > targets.root_tolerance(problem, turn.start_norm)
        is_strict = (is_above | (self.steps >= 2)) & ~self.is_lenient
        rows = root.judge_rows(
            problem,
            turn.point,
            turn.norm,
            turn.start_norm,
            is_strict,
            self.steps,
            wanted & ~leaps,
            moves_zeros=self.plain_steps == _WORKING,
        )
        return Findings(rows, leaps)

    def goes_plain(self, rows: Rows) -> Array:
        """Until such a step fails, or two gain nothing."""
        begins = (self.plain_steps == _UNTRIED) & (rows.backward_error > _DIGIT)
        return begins | ((self.plain_steps == _WORKING) & (self.idle <= _RISE))

    def after_solve(self, was_plain: Array, is_solved: Array) -> Polish:
        is_untried = ~was_plain & (self.plain_steps == _UNTRIED)
        later = jnp.where(was_plain & is_solved, _WORKING, jnp.where(is_untried, _UNTRIED, _FAILED))
        return self._replace(plain_steps=later)

    def is_detour(self, found: Findings) -> Any:
        """Whether the next step goes to zero, back or nowhere, and so needs no linear solve.

        A lenient look that fails gives no step: its long probes miss the terms of curved rows.
        """
        is_try = (self.came_by == _LEAP) | self.is_lenient
        return found.leaps | select(is_try, ~found.rows.are_small, np.False_)

    def is_hopeless(self, rows: Rows) -> Array:
        return rows.has_run_off | (~rows.is_near & (self.steps == 0))

    def detour(self, found: Findings, x: Vector, last_step: Vector) -> tuple[Vector, Polish]:
        back = jnp.where(self.came_by == _LEAP, -1, 0).astype(x.dtype) * last_step
        came_by, is_lenient = jnp.where(found.leaps, _LEAP, NOTHING), self.is_lenient & found.leaps
        step = select(found.leaps, _leap(x, last_step), back)
        return step, self._replace(came_by=came_by, is_lenient=is_lenient)

    def after(self, rows: Rows, error: Array) -> Polish:
        """After a correction. `error` is the forward error of the point where that began."""
        is_lowest, is_close = rows.worst < 0.9 * self.lowest, error <= THREE_DIGITS
        # Near a multiple root, what a solve leaves in the large rows can hide a steady descent.
        descends = (self.idle == 0) & (rows.backward_error < 0.9 * self.backward_error)
        gained = ~rows.are_small & (is_lowest | descends)
        idle = jnp.where(rows.worst < 0.9 * self.latest, np.int32(1), _RISE)
        return Polish(
            # A step that includes rounding errors may lead away, and the next ones back.
            lowest=jnp.where(
                rows.are_small, jnp.inf, jnp.where(is_lowest, rows.worst, self.lowest)
            ),
            latest=rows.worst,
            backward_error=rows.backward_error,
            steps=self.steps + 1,
            idle=jnp.where(gained, 0, self.idle + jnp.where(rows.are_small, 0, idle)),
            doubts=self.doubts + (rows.are_small & ~is_close).astype(np.int32),
            streak=jnp.where(is_close, self.streak + 1, jnp.where(rows.are_small, 0, self.streak)),
            came_by=_CORRECTION,
            is_lenient=~(gained | rows.are_small) & (self.idle % 2 == 0),
            plain_steps=self.plain_steps,
        )

    def status(self, rows: Rows, error: Array, has_step: Array) -> Array:
        """For the state `after` a correction."""
        is_doubtful = self.doubts > _MOST_DOUBTS
        is_spent = (self.idle > _PATIENCE) | (self.steps > _MOST_STEPS)
        return first_status(
            (~rows.is_near & (self.steps == 1), FAR),
            (rows.has_run_off, Status.STALLED),
            ((error <= SURE) | (self.streak >= _STREAK + self.doubts), Status.CONVERGED),
            (is_doubtful & rows.are_rounding, UNCERTAIN),
            (is_doubtful | is_spent | ~has_step, Status.STALLED),
        )


def _leap(x: Vector, last_step: Vector) -> Vector:
    """The step to zero, for the unknowns that the last one changed by much of their size."""

    def entry(now: Array, change: Array) -> Array:
        return jnp.where(_MOST_MULTIPLICITY * jnp.abs(change) > jnp.abs(now - change), -now, 0)

    return x.map(entry, last_step)
