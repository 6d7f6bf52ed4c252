"""The default rule: x is a root if its residual is small and a Newton correction would not move it.

Methods reduce |F|, which is blind to small equations and small unknowns. So once |F| is small,
this takes the remaining corrections itself. docs/stopping.md states the rule and its limits.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import when, while_loop
from ..._inputs.problem import Problem
from ..._linear.linearization import Linearization
from ..._linear.maps import TERM_PROBES, LinearMap
from ..._linear.scaling import SWEEP_PASSES
from ..._linear.solve import THREE_DIGITS, prepare
from ..._linear.vector import Vector, ratio, usable_unit
from ..._transforms import select
from .root_test import holds_still, judge_rows, tiny_size
from .rounding import CHORD_PASSES, has_underflowed

_PATIENCE = 6  # corrections without a gain
_MOST_POINTS = 400
_RETRACED = 20 * THREE_DIGITS  # of the way from x0


class Outcome(NamedTuple):
    x: Vector
    norm: Array
    is_root: Array
    is_unknowable: Array  # rounding explains the residual, but leaves x uncertain
    is_cut_short: Array
    passes: Array


class _Search(NamedTuple):
    x: Vector  # the last point that was kept
    norm: Array
    correction: Vector  # from there
    stretch: Array  # of the correction, to reach the next point
    fading: Vector  # the unknowns that may be on their way to zero, and would never get there
    tries_zero: Array  # the next point has zeros for those
    lowest: Array  # the largest unexplained row, at its best
    idle: Array  # corrections since then
    doubts: Array  # points that rounding explained, but that failed the test
    number: Array
    passes: Array
    is_root: Array
    is_over: Array
    may_restart: Array


def confirm(problem: Problem, x: Vector, start_norm: Array, budget: Array, due: Array) -> Outcome:
    """Look for a root at x or within a few corrections of it, in at most `budget` passes.

    Noise in unknowns that should be zero can pass for their units, and spoil every correction. So
    a search that fails is repeated with zeros for its tiny unknowns.
    """

    def goes_on(last: _Search) -> Array:
        affordable = last.passes + _least_passes(problem) <= budget
        return due & affordable & ~(last.is_root | last.is_over) & (last.number < _MOST_POINTS)

    def visit(last: _Search) -> _Search:
        later = _visit(problem, last, start_norm, budget, goes_on(last))
        restarts = later.is_over & ~later.is_root & later.may_restart
        floor = jnp.where(restarts, tiny, 0)  # or XLA would store the new start all along
        anew = later._replace(
            x=x.map(lambda entry: jnp.where((entry > floor) | (entry < -floor), entry, 0)),
            tries_zero=no,
            lowest=first.lowest,
            idle=count,
            doubts=jnp.minimum(later.doubts, 1),
            number=count,
            is_over=no,
            may_restart=no,
        )
        return select(restarts, anew, later)

    tiny = tiny_size(problem, x)
    has_tiny = abs(x).map(lambda size: (size > 0) & (size <= tiny)).any()
    one, count, no = jnp.ones((), x.dtype), jnp.int32(0), jnp.array(False)
    first = _Search(
        x=x,
        norm=one,
        correction=0 * x,
        stretch=one,
        fading=x.map(jnp.isnan),
        tries_zero=no,
        lowest=jnp.inf * one,
        idle=count,
        doubts=count,
        number=count,
        passes=count,
        is_root=no,
        is_over=no,
        may_restart=has_tiny,
    )
    last = while_loop(goes_on, visit, first)
    is_cut_short = last.passes + _least_passes(problem) > budget
    unknowable = last.is_over & ~last.is_root & (last.doubts > 0) & ~is_cut_short
    return Outcome(last.x, last.norm, last.is_root, unknowable, is_cut_short, last.passes)


def _least_passes(problem: Problem) -> int:
    """Those that one point takes in any case."""
    products = problem.matrix_passes() if problem.is_small else TERM_PROBES + SWEEP_PASSES + 1
    return 1 + products + CHORD_PASSES


def _visit(
    problem: Problem, last: _Search, start_norm: Array, budget: Array, active: Array
) -> _Search:
    """Evaluate the next point. Accept it, or correct it, or go back to the one before."""
    x = last.x + last.stretch * last.correction
    x = select(last.tries_zero, x.masked(last.fading.map(jnp.invert)), x)
    x = select(last.number == 0, last.x, problem.project(x))
    point = Linearization(problem.equations, x, problem.primitives)
    f, norm = point.f, point.f.norm()
    J, passes = _jacobian(problem, point)
    spare = jnp.where(active, budget - last.passes - _least_passes(problem), 0)
    futile = select((last.idle > 0) & ~last.tries_zero, last.correction, x.zeros())
    rows, spent = judge_rows(problem, point, J, start_norm, futile, last.number, spare)
    passes += spent

    # Once a merely small residual has failed the test, go on to rounding level while that works.
    is_candidate = rows.is_explained | (rows.is_small & ((last.number < 2) | (last.idle > 0)))
    kept = jnp.isfinite(norm) & (is_candidate | ~last.tries_zero)
    wanted = active & kept & (rows.is_near | (last.number > 0))
    # A test adds the errors that rounding could have made. Otherwise the rows that rounding
    # explains are left out, or they would drown the smaller ones that still matter.
    errors = select(is_candidate, rows.rounding, f.zeros()) * 0.5
    rhs = select(is_candidate | (last.number == 0), f, f.masked(rows.unexplained))
    # Far enough along a null space, rounding explains any residual. So unless the residual has
    # fallen well below the start's, the correction must show that J can see the way from x0.
    may_have_drifted = wanted & is_candidate & (norm > THREE_DIGITS * start_norm)
    # The way is roughened, since a Krylov solver retraces an eigenvector even of a singular J.
    way = (x - problem.x0()) * x.noise(may_have_drifted).map(lambda noise: 2 + noise)
    known = jnp.where(may_have_drifted, _RETRACED, 0).astype(x.dtype) * way
    passes += int(not problem.is_small)
    left = budget - last.passes - passes - CHORD_PASSES
    correction, reach, solved, spent = _correct(
        problem, J, rhs, errors, known, last.number, left, wanted
    )
    passes += spent
    is_tested = wanted & solved & is_candidate

    def test(_: Array, needed: Array) -> Array:
        return holds_still(problem, point, rows, select(needed, reach, x), spent)

    is_root = when(is_tested, test, jnp.array(False))
    is_void, bisections = has_underflowed(problem, x, rows.rounding, is_root, left - spent)
    passes += jnp.where(is_tested, jnp.int32(CHORD_PASSES), 0) + bisections

    size = f.masked(rows.unexplained).max_abs()
    gained = kept & (size < 0.9 * last.lowest)
    idle = jnp.where(gained, 0, last.idle + jnp.int32(~last.tries_zero))
    doubts = last.doubts + jnp.int32(wanted & rows.is_explained)
    fading = x.map(lambda entry, change: (change > jnp.abs(entry) / 10) & (entry != 0), reach)
    onward = last._replace(
        x=x,
        norm=norm,
        correction=correction,
        stretch=_stretch(x, correction, last),
        fading=fading,
        tries_zero=fading.any(),
    )
    back = last._replace(
        stretch=last.stretch * jnp.where(last.tries_zero, 1, 0.5), tries_zero=jnp.array(False)
    )
    is_stuck = kept & ~(wanted & solved)
    return select(kept, onward, back)._replace(
        lowest=jnp.where(gained & ~is_candidate, size, last.lowest),
        idle=idle,
        doubts=doubts,
        number=last.number + 1,
        passes=last.passes + passes,
        is_root=is_root & ~is_void,
        is_over=is_stuck | is_void | (idle > _PATIENCE) | (doubts > 2),
        may_restart=last.may_restart & (wanted | (last.number > 0)),
    )


def _jacobian(problem: Problem, point: Linearization) -> tuple[LinearMap, Array]:
    """J, and the passes for it and for F. What is not finite, as for sqrt at 0, counts as 0."""

    def finite(v: Vector) -> Vector:
        return v.masked(v.map(jnp.isfinite))

    raw = point.as_map(problem.approximate_inverse(point.x))
    transpose = raw.transpose and (lambda u: finite(point.vjp(u)))
    J = replace(raw, apply=lambda v: finite(point.jvp(v)), transpose=transpose)
    return problem.formed(J), jnp.int32(1 + problem.is_small * raw.matrix_passes)


def _correct(
    problem: Problem,
    J: LinearMap,
    f: Vector,
    errors: Vector,
    known: Vector,
    seed: Array,
    budget: Array,
    wanted: Array,
) -> tuple[Vector, Vector, Array, Array]:
    """The correction for f; the most that it could be, given `errors`; success; and the passes.

    The step `known` is added to the task and taken from the answer. What J cannot see of it stays.
    """
    x, f = J.domain, f - J.apply(known)
    policy = problem.policy(least_squares=True)._replace(charges_checks=True)
    # Scaled columns would lead a wide system away from its nearest root.
    sizes = abs(x) if f.size >= x.size else None
    system, passes = prepare(J, sizes, policy, wanted, budget // 2)
    if not problem.is_small:
        # If J is singular, about 1 / sqrt(m) of the rounding errors lies outside its range.
        b, rows = errors * f.noise(seed) - f, system.scaling.rows
        share = jnp.minimum(ratio((rows * errors).norm(), (rows * b).norm()), 1)
        if not policy.may_form_matrix:  # a correction that is no test may also be partial
            share = jnp.where(errors.max() > 0, share, 1)
        slack = min(4 / f.size**0.5, 0.25) * share
        found = system.solve(b, THREE_DIGITS, budget - passes, wanted, slack)
        correction = found.solution - known
        return correction, abs(correction), found.success, passes + found.passes

    correction, is_sound = system.estimate(-1.0 * f)
    correction -= known
    return correction, abs(correction) + system.spread(errors), is_sound, passes


def _stretch(x: Vector, correction: Vector, last: _Search) -> Array:
    """Nearly the multiplicity of the root, if two whole corrections in a row show one."""
    unit = usable_unit(last.correction.max_abs())
    now, before = correction / unit, last.correction / unit
    rate = ratio(now @ before, before @ before)
    in_line = rate * (now @ before) > 0.999 * (now @ now)
    is_steady = in_line & (last.stretch == 1) & ~last.tries_zero & (rate > 0.4) & (rate < 0.9)
    return jnp.where(is_steady, 0.97 / (1 - rate), 1)
