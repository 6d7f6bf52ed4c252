"""Pseudo-arclength continuation: predict along the tangent, and correct across it.

Each turn of the loop makes one attempt: the start, a step, a landing on an end of the range, or a
guess at a fold. A fold is where the tangent's last entry changes sign. It becomes a point of the
branch, in place of the step that went past it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control import while_loop
from .._inputs.system import System
from .._linear.vector import Vector, ratio
from .._transforms import select
from ..methods._contract import RUNNING, first_status
from . import steps
from .bordered import blank_memo, last_unit
from .branch import Ending
from .corrector import Corrected, Point, correct
from .steps import Measure

_FIRST_STEP = 1 / 64  # of the longest
_X_STRETCH = 50  # times `max_step`: the longest step in x
_SEED = 1e-3  # of |x|; see `_with_seed`
_NEARLY = 1.01  # a step may be stretched so far to land
_MOST_GUESSES = 60


class Course(NamedTuple):
    start: Array  # u, on the branch
    last: Array  # the parameter
    max_step: Array
    ending: Array  # that is known from the start, or else negative

    def end_towards(self, heading: Any) -> Array:
        return jnp.where(heading * (self.last - self.start[-1]) > 0, self.last, self.start[-1])

    def clip(self, parameter: Array) -> Array:
        return jnp.clip(parameter, self.end_towards(-1), self.end_towards(1))

    def rounding(self, eps: float) -> Array:
        """That of a parameter."""
        return 16 * eps * jnp.maximum(jnp.abs(self.start[-1]), jnp.abs(self.last))


class Trail(NamedTuple):
    points: Array  # NaN where there are none
    is_fold: Array
    ending: Array


class _Search(NamedTuple):
    """For the step at which the slope of the parameter is zero: secants, kept in a bracket."""

    first: Any  # the step that went past it
    low: Any
    high: Any
    step: Any  # that was tried last
    slope: Any
    count: Any  # zero if there is no search

    @staticmethod
    def within(step: Any, slope: Any) -> _Search:
        """The slope is that at a step of zero."""
        return _Search(step, 0 * step, step, 0 * step, slope, np.int32(0))

    def after(self, step: Array, slope: Array) -> tuple[_Search, Array]:
        """Also the next step to try. The slope is positive before the fold."""
        low, high = select(slope > 0, (step, self.high), (self.low, step))
        secant = step - slope * ratio(step - self.step, slope - self.slope)
        is_inside = (low <= secant) & (secant <= high)
        later = _Search(self.first, low, high, step, slope, self.count + 1)
        return later, jnp.where(is_inside, secant, (low + high) / 2)


class _Walk(NamedTuple):
    here: Point
    measure: Measure
    memo: Any
    heading: Any  # the sign of the parameter's change
    step: Any  # times the tangent
    search: _Search
    size: Any  # the points so far
    was_refused: Any
    may_land: Any
    has_moved: Any  # in the last turn
    is_fold: Any
    ending: Any


def follow(system: System, course: Course, max_points: int) -> Trail:
    start, zero, no = course.start, np.zeros((), course.start.dtype), np.False_
    span = course.last - start[-1]
    walk = _Walk(
        here=Point(start, 0 * start, 0 * start),
        measure=Measure(jnp.abs(span) * last_unit(start), 0 * start),
        memo=blank_memo(system),
        heading=jnp.sign(span),
        step=_FIRST_STEP * course.max_step,
        search=_Search.within(zero, zero),
        size=np.int32(0),
        was_refused=no,
        may_land=np.True_,
        has_moved=no,
        is_fold=no,
        ending=course.ending,
    )

    def is_open(walk: _Walk) -> Any:
        return (walk.ending == RUNNING) & ~walk.has_moved

    def next_point(walk: _Walk, _: None) -> tuple[_Walk, tuple[Array, Array]]:
        walk = walk._replace(has_moved=no)
        walk = while_loop(is_open, lambda w: _attempt(system, course, w, is_open(w)), walk)
        return walk, (
            jnp.where(walk.has_moved, walk.here.u, jnp.nan),
            walk.has_moved & walk.is_fold,
        )

    walk, (points, is_fold) = lax.scan(
        next_point, jax.tree.map(jnp.asarray, walk), None, max_points
    )
    return Trail(points, is_fold, jnp.where(walk.ending < 0, int(Ending.MAX_POINTS), walk.ending))


class _Aim(NamedTuple):
    here: Point  # with a tangent of length 1
    speed: Array  # the length that it had
    step: Array
    lands: Array
    guess: Array
    row: Array


class _Outcome(NamedTuple):
    point: Point
    moves: Array  # there, so it is the next of the branch
    is_fold: Array
    search: _Search
    step: Array  # the next


def _attempt(system: System, course: Course, walk: _Walk, wanted: Any) -> _Walk:
    eps, scale, is_start = system.eps, walk.measure.scale(), walk.size == 0
    aim = _aim(course, walk)
    found = correct(system, aim.guess, aim.row, aim.here.u, scale, walk.memo, is_start, wanted)
    is_fine = aim.step <= eps**0.4
    point, moves, is_fold, search, step = _outcome(course, walk, aim, found, is_fine, eps)

    tangent = found.point.tangent
    tangent = jnp.where(walk.heading * tangent[-1] < 0, -tangent, tangent)
    point = select(is_start, Point(course.start, tangent, found.point.probe), point)
    is_refused = ~is_start & ~moves & (search.count == 0)
    is_stuck = jnp.where(is_start, ~found.is_found, is_refused & ~(step >= eps**0.75))
    has_closed = moves & (is_fold | aim.lands) & (walk.size > 1)
    has_closed &= jnp.abs(point.u[-1] - course.start[-1]) <= course.rounding(eps)
    has_closed &= steps.length(point.u - course.start, scale) <= eps**0.25
    has_moved = is_start | moves
    later = _Walk(
        here=select(has_moved, point, walk.here),
        measure=select(has_moved, walk.measure.after(point, course.start, eps), walk.measure),
        memo=found.memo,
        heading=jnp.where(is_fold, -walk.heading, walk.heading),
        step=jnp.where(is_start, walk.step, step / jnp.where(moves, 1, aim.speed)),
        search=search,
        size=walk.size + has_moved.astype(np.int32),
        was_refused=is_refused,
        may_land=~(aim.lands & is_refused),
        has_moved=has_moved,
        is_fold=is_fold,
        ending=first_status(
            (is_stuck, int(Ending.STUCK)),
            (has_closed, int(Ending.CLOSED)),
            (moves & aim.lands, int(Ending.REACHED)),
        ),
    )
    return _with_seed(later, course, is_refused & is_fine)


def _aim(course: Course, walk: _Walk) -> _Aim:
    scale, end = walk.measure.scale(), course.end_towards(walk.heading)
    speed = steps.length(walk.here.tangent, scale)
    here = walk.here._replace(tangent=walk.here.tangent / speed)
    speed, slope = jnp.where(walk.size > 1, speed, 1), here.tangent[-1]
    longest = course.max_step * jnp.minimum(_X_STRETCH, scale[-1] / jnp.abs(slope))
    step, to_end = jnp.fmin(walk.step * speed, longest), jnp.abs((end - here.u[-1]) / slope)
    lands = walk.may_land & (walk.search.count == 0) & (to_end <= _NEARLY * step)
    step = jnp.where(lands, to_end, step)
    guess, row = here.u + step * here.tangent, steps.normal(here.tangent, scale)
    guess, row = select(lands, (guess.at[-1].set(end), last_unit(row) / slope), (guess, row))
    # Any row will do for the first tangent, unless it is across the branch.
    any_row = Vector((row,)).noise(0).ravel() / _sizes(course.start, scale[-1])
    guess, row = select(walk.size == 0, (course.start, any_row), (guess, row))
    return _Aim(here, speed, step, lands, guess, row)


def _outcome(
    course: Course, walk: _Walk, aim: _Aim, found: Corrected, is_fine: Array, eps: float
) -> _Outcome:
    there, step, was_search = found.point, aim.step, walk.search.count > 0
    is_good, factor = steps.judge(aim.here, found, aim.row, step, walk.measure, is_fine)
    before, slope = (walk.heading * point.tangent[-1] for point in (aim.here, there))
    has_turned = (slope < 0) & (step * (before - slope) > eps * jnp.abs(there.u[-1]))

    searches = jnp.where(was_search, found.is_found, is_good & has_turned & (before > 0))
    search = select(was_search, walk.search, _Search.within(step, before))
    search, closer = search.after(step, slope)
    is_fold = searches & ((jnp.abs(closer - step) <= eps**0.6) | (search.count >= _MOST_GUESSES))
    searches &= ~is_fold
    # So short a way is straight, to rounding.
    fold = Point(
        there.u + (closer - step) * there.tangent, there.tangent.at[-1].set(0), there.probe
    )
    there = select(is_fold, fold, there)

    parameter = jnp.where(aim.lands, aim.guess[-1], course.clip(there.u[-1]))
    is_inside = aim.lands | (jnp.abs(parameter - there.u[-1]) <= course.rounding(eps))
    moves = is_inside & (is_fold | (is_good & ~has_turned & ~was_search))

    # A landing may fail for a fold that is just before the end, so an ordinary step is tried next.
    factor = jnp.where(moves, factor, jnp.where(aim.lands, 1, jnp.minimum(factor, 0.5)))
    factor = jnp.where(walk.was_refused, jnp.minimum(factor, 1), factor)
    later = jnp.where(was_search, jnp.where(moves, search.first, search.first / 2), factor * step)
    return _Outcome(
        there._replace(u=there.u.at[-1].set(parameter)),
        moves,
        is_fold & moves,
        search._replace(count=jnp.where(searches, search.count, 0)),
        jnp.where(searches, closer, later),
    )


def _sizes(start: Array, span: Array) -> Array:
    is_rounding = jnp.abs(start) <= jnp.finfo(start.dtype).eps * jnp.abs(start[:-1]).max()
    return jnp.where(is_rounding, 1, jnp.abs(start)).at[-1].set(span)


def _with_seed(walk: _Walk, course: Course, has_failed: Array) -> _Walk:
    """The first step is measured by the parameter alone. If none will do, the start is a fold."""
    spread = walk.measure.spread
    seed = (_SEED * _sizes(course.start, spread[-1])).at[-1].set(spread[-1])
    again = walk._replace(measure=walk.measure._replace(spread=seed), step=course.max_step)
    return select(has_failed & (spread[:-1].max() == 0) & (walk.size == 1), again, walk)
