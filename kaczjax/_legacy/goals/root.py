"""The default rule: x is a root if its backward and its forward error are both small.

The backward error is that of each row, beside its own terms. The forward error is the Newton
correction, with rounding errors added to the residual. The caller solves for it, and passes it to
`forward_error`. docs/stopping.md states the rule and its limits.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import not_before
from ..._linear.linearization import Linearization
from ..._linear.maps import TERM_PROBES
from ..._linear.vector import Vector, usable_unit
from ..._transforms import may_hold, select
from ..inputs.problem import Problem
from ..linear.refinement import THREE_DIGITS
from ..linear.solvers.interface import Task
from . import poles, run_off, terms

MOST_PASSES = terms.MOST_PASSES + run_off.MOST_PASSES + poles.PASSES + TERM_PROBES
SURE = 1e-5  # a forward error so far within three digits that one random estimate will do


class Rows(NamedTuple):
    """The verdict on the residual at a point, and the linear problem for its correction."""

    b: Vector
    sizes: Vector  # by which to divide the rows of that problem
    least_size: Any  # in place of any that is zero
    largest_terms: Any
    tolerance_if_singular: Any  # of its solve
    worst: Any  # the largest row that is not small
    backward_error: Any  # the largest
    are_small: Any  # all of them
    are_rounding: Any  # and could be no smaller
    are_noise: Any  # so a step from here would be a random one
    has_run_off: Any  # they are small only because x has gone so far
    is_near: Any  # |F| is so small that a method may be unable to reduce it
    passes: Any


def accuracy(problem: Problem) -> float:
    """The correction that an unknown may have left, over its size."""
    return 100 * problem.smallness


def unjudged(f: Vector, merit: Array) -> Rows:
    """With the linear problem of a plain Newton step."""
    zero, no = np.zeros((), f.dtype), np.False_
    unit, passes = usable_unit(merit), np.int32(0)
    return Rows(-1.0 * f, abs(f), unit, unit, zero, zero, zero, no, no, no, no, no, passes)


def judge_rows(
    problem: Problem,
    point: Linearization,
    norm: Array,
    start_norm: Array,
    is_strict: Any,
    seed: Any,
    wanted: Any,
    moves_zeros: Any,
) -> Rows:
    """`point` has the weights of `row_scale`, and so has the result. See `terms` for the flags."""
    x, f = not_before(wanted, (point.x, point.f))[1]
    sizes, error, passes = terms.measure(
        problem, x, problem.unweighted(f), is_strict, wanted, moves_zeros=moves_zeros
    )
    tolerance = terms.allowed_error(problem, is_strict)
    rounding = terms.allowed_error(problem, True)
    are_small, scale = error <= tolerance, sizes.max()
    has_run_off, spent = run_off.check(problem, point, sizes, norm, start_norm, passes, are_small)
    is_on_a_pole, spent = poles.check(problem, point, spent, are_small)
    error, are_small = select(is_on_a_pole, (jnp.inf, np.False_), (error, are_small))
    f, sizes = f.after(spent), sizes.after(spent)
    near = accuracy(problem) * jnp.maximum(f.size**0.5 * scale, jnp.minimum(1, start_norm))

    sizes = sizes if problem.row_weights is None else problem.row_weights * sizes
    largest = scale if problem.row_weights is None else sizes.max()
    worst = f.masked(f.exceeds(tolerance * sizes)).max_abs()
    is_tall = f.size > x.size
    b = _right_hand_side(problem, f, sizes, are_small, 0 if is_tall else tolerance, seed)
    # A least-squares solve is a compromise, in which a row that is far from small must not win.
    sizes = sizes.map(jnp.maximum, abs(f) / (tolerance if is_tall else 1))
    # About 1 / sqrt(m) of the rounding errors is outside the range of a singular J. But single
    # precision cannot tell a null space from a direction that it resolves badly.
    outside = min(4 / f.size**0.5, 0.25) * problem.is_double / jnp.maximum(error / rounding, 1)
    return Rows(
        b,
        sizes,
        least_size=jnp.maximum(worst, terms.negligible(problem, largest)),
        largest_terms=largest,
        tolerance_if_singular=jnp.maximum(THREE_DIGITS, outside),
        worst=worst,
        backward_error=error,
        are_small=are_small,
        are_rounding=error <= rounding,
        # The more rows there are, the larger is the largest of their rounding errors.
        are_noise=error <= 2 * max(1, math.log(f.size)) * problem.eps,
        has_run_off=has_run_off,
        is_near=are_small | (norm <= near),
        passes=jnp.where(wanted, passes + spent, 0),
    )


def _right_hand_side(
    problem: Problem, f: Vector, sizes: Vector, are_small: Any, tolerance: Any, seed: Any
) -> Vector:
    """If all rows are small, -f with the errors that rounding could have made.

    If not, those within `tolerance` are left out, or they would drown smaller ones that still
    matter. A tall system must keep them, since they would then contradict the others.
    """

    def entry(value: Array, size: Array, noise: Array) -> Array:
        unsettled = jnp.where(jnp.abs(value) <= tolerance * size, 0, value)
        return -jnp.where(are_small, value + problem.eps / 2 * size * noise, unsettled)

    return f.map(entry, sizes, f.noise(seed))


def forward_error(
    problem: Problem, task: Task, rows: Rows, correction: Vector, has_tried_zero: Any, wanted: Any
) -> tuple[Array, Any]:
    """Zero if the correction moves no unknown, or else its relative size; and the passes.

    An unknown that rounding cannot tell from zero has no size of its own. It must be zero. Or, once
    a step has tried that, its correction is measured against the largest unknown, and against the
    terms of each row, which are about one over the task's weights.
    """
    x, tolerance = task.A.domain, min(accuracy(problem), SURE)

    # With no other unknown to set a scale, a few roundings of F may be all that there is to solve.
    may_be_zero = jnp.where(
        x.max_abs() > 0, rows.are_rounding, rows.backward_error <= problem.eps / 2
    )

    def excess(entry: Array, change: Array) -> Array:
        is_zero = (entry == 0) & may_be_zero
        return jnp.where((jnp.abs(change) <= tolerance * jnp.abs(entry)) | is_zero, 0, change)

    loose = x.map(excess, correction)
    largest = loose.max_abs()
    error: Any = np.asarray(np.inf, x.dtype)
    passes: Any = np.int32(0)
    if may_hold(has_tried_zero):
        assert task.scaling is not None
        counts = wanted & has_tried_zero & rows.are_rounding & (largest > 0)
        effects, passes = task.A.terms(loose, counts)
        relative = jnp.maximum(largest / x.max_abs(), (task.scaling.rows * effects).max())
        error = jnp.where(counts, relative, error)
    return jnp.where(wanted & (largest == 0), 0, error), passes
