"""The default rule: x is a root if its residual is small and a Newton correction would not move it.

Methods reduce |F|, which is blind to small equations and small unknowns. So once |F| is small,
this takes the remaining corrections itself. docs/stopping.md states the rule and its limits.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import _rounding
from ._inputs.problem import Problem
from ._linear.linearization import Linearization
from ._linear.maps import TERM_PROBES, LinearMap
from ._linear.scaling import SWEEP_PASSES
from ._linear.solve import THREE_DIGITS, ULPS, prepare
from ._linear.vector import Vector, ratio, usable_unit
from ._stopping import aim, root_tolerance
from ._transforms import select

_SETTLED = 100  # times the aim: the correction that an unknown may have left, over its size
_NEGLIGIBLE = 1e-40  # of the largest unknown; the tail of a decaying profile must end somewhere
_PATIENCE = 6  # corrections without a gain
_MOST_POINTS = 400
_SAMPLES = 4  # of the rounding errors, where solves are cheap


class Outcome(NamedTuple):
    x: Vector
    norm: Array
    is_root: Array
    is_unknowable: Array  # rounding explains the residual, but leaves x uncertain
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


class _Rows(NamedTuple):
    """The rows of F at a point, judged."""

    terms: Vector
    rounding: Vector
    unexplained: Vector
    is_explained: Array
    is_small: Array
    is_near: Array  # |F| is so small that a method may be unable to reduce it


def confirm(problem: Problem, x: Vector, start_norm: Array, budget: Array, due: Array) -> Outcome:
    """Look for a root at x or within a few corrections of it, in at most `budget` passes."""

    def goes_on(last: _Search) -> Array:
        affordable = last.passes + _least_passes(problem) <= budget
        return due & affordable & ~(last.is_root | last.is_over) & (last.number < _MOST_POINTS)

    def visit(last: _Search) -> _Search:
        return _visit(problem, last, start_norm, budget, goes_on(last))

    one, count, no = jnp.ones((), x.dtype), jnp.int32(0), jnp.array(False)
    first = _Search(
        x, one, 0 * x, one, x.map(jnp.isnan), no, jnp.inf * one, count, count, count, count, no, no
    )
    last = lax.while_loop(goes_on, visit, first)
    is_cut_short = last.passes + _least_passes(problem) > budget
    unknowable = last.is_over & ~last.is_root & (last.doubts > 0) & ~is_cut_short
    return Outcome(last.x, last.norm, last.is_root, unknowable, last.passes)


def _least_passes(problem: Problem) -> int:
    """Those that one point takes in any case."""
    products = problem.matrix_passes() if problem.is_small else TERM_PROBES + SWEEP_PASSES
    return 1 + products + _rounding.CHORD_PASSES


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
    rows, spent = _judge_rows(problem, point, J, last, start_norm, spare)
    passes += spent

    is_candidate = rows.is_explained | rows.is_small
    kept = jnp.isfinite(norm) & (is_candidate | ~last.tries_zero)
    wanted = active & kept & (rows.is_near | (last.number > 0))
    # A test adds the errors that rounding could have made. Otherwise the rows that rounding
    # explains are left out, or they would drown the smaller ones that still matter.
    errors = select(is_candidate, rows.rounding, f.zeros()) * 0.5
    rhs = select(is_candidate | (last.number == 0), f, f.masked(rows.unexplained))
    left = budget - last.passes - passes - _rounding.CHORD_PASSES
    correction, reach, solved, spent = _correct(problem, J, rhs, errors, last.number, left, wanted)
    passes += spent
    is_root = wanted & solved & is_candidate & _holds_still(problem, point, rows, reach, spent)
    dead = f.map(lambda row, terms: (row == 0) & (terms == 0) & is_root, rows.terms)
    is_void, bisections = _rounding.has_underflowed(problem, x, dead, left - spent)
    passes += _rounding.CHORD_PASSES + bisections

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
    )


def _jacobian(problem: Problem, point: Linearization) -> tuple[LinearMap, Array]:
    """J, and the passes for it and for F. What is not finite, as for sqrt at 0, counts as 0."""

    def finite(v: Vector) -> Vector:
        return v.masked(v.map(jnp.isfinite))

    raw = point.as_map(problem.approximate_inverse(point.x))
    transpose = raw.transpose and (lambda u: finite(point.vjp(u)))
    J = replace(raw, apply=lambda v: finite(point.jvp(v)), transpose=transpose)
    return problem.formed(J), jnp.int32(1 + problem.is_small * raw.matrix_passes)


def _floor(x: Vector) -> Array:
    """The size below which an unknown counts as zero."""
    return jnp.maximum(x.max_abs() * _NEGLIGIBLE**0.5 * _NEGLIGIBLE**0.5, jnp.finfo(x.dtype).tiny)


def _judge_rows(
    problem: Problem,
    point: Linearization,
    J: LinearMap,
    last: _Search,
    start_norm: Array,
    budget: Array,
) -> tuple[_Rows, Array]:
    x, size, norm = point.x, abs(point.f), point.f.norm()
    terms, passes = J.terms(abs(x).map(lambda entry: entry + _floor(x) / problem.eps))
    visible, tiny = problem.eps * terms, jnp.finfo(x.dtype).tiny
    scale = jnp.maximum(jnp.maximum(terms.norm(), start_norm), 1)
    is_near = norm <= _SETTLED * aim(problem) * scale

    def exceeds(allowance: Vector) -> Vector:
        return size.map(lambda row, allowed: ~(row <= allowed + ULPS * tiny), allowance)

    # Hidden rounding is worth measuring at a likely root, or when corrections have stopped working.
    is_stalled = (last.idle > 0) & ~last.tries_zero
    is_likely = ~exceeds(aim(problem) * terms + ULPS * visible).any()
    level = jnp.clip(size.map(ratio, terms).max(), problem.eps, aim(problem))
    drift = abs(last.correction) * jnp.where(is_stalled, 2**-9, 0).astype(x.dtype)
    hidden, is_wild, spent = _rounding.survey(
        problem,
        point,
        visible,
        level,
        drift,
        last.number,
        jnp.where(is_likely | is_stalled, budget, 0),
    )
    rounding = visible.map(jnp.maximum, hidden)
    unexplained = exceeds(ULPS * rounding)
    is_small = (norm <= root_tolerance(problem, start_norm)) & is_likely & ~is_wild
    is_explained = ~unexplained.any() & ~is_wild & is_near
    return _Rows(terms, rounding, unexplained, is_explained, is_small, is_near), passes + spent


def _correct(
    problem: Problem,
    J: LinearMap,
    f: Vector,
    errors: Vector,
    seed: Array,
    budget: Array,
    wanted: Array,
) -> tuple[Vector, Vector, Array, Array]:
    """The correction for f; the most that it could be, given `errors`; success; and the passes."""
    x = J.domain
    policy = problem.policy(least_squares=True)._replace(charges_checks=True)
    system, passes = prepare(J, abs(x), policy, wanted, budget // 2)
    if not problem.is_small:
        # If J is singular, about 1 / sqrt(m) of the rounding errors lies outside its range.
        b, rows = errors * f.noise(seed) - f, system.scaling.rows
        share = ratio((rows * errors).norm(), (rows * b).norm())
        share = jnp.where(errors.max() > 0, jnp.minimum(share, 1), int(not policy.may_form_matrix))
        slack = min(4 / f.size**0.5, 0.25) * share
        found = system.solve(b, THREE_DIGITS, budget - passes, wanted, slack)
        return found.solution, abs(found.solution), found.success, passes + found.passes

    def sample(k: Array) -> Vector:
        error = errors * f.noise(_SAMPLES * seed + k)
        return system.estimate(select(k > 0, error, f.zeros()) - f)[0]

    samples = jax.vmap(sample)(jnp.arange(1 + _SAMPLES, dtype=jnp.int32))
    reach = samples.map(lambda values: jnp.abs(values).max(axis=0))
    assert system.inverse is not None
    return samples.map(lambda values: values[0]), reach, system.inverse.is_sound, passes


def _holds_still(
    problem: Problem, point: Linearization, rows: _Rows, reach: Vector, seed: Array
) -> Array:
    """Whether x is accurate enough, if it may be off by `reach`."""
    x, size = point.x, abs(point.x)
    close = _SETTLED * aim(problem)
    tolerance = jnp.where(rows.is_explained, THREE_DIGITS, close).astype(x.dtype)

    def beyond(share: Array) -> Vector:
        return reach.map(lambda error, own: ~(error <= share * own) & (own > _floor(x)), size)

    # The probe takes in those near the limit too, since a product is linear in each factor alone.
    loose = reach.masked(beyond(tolerance / 4))
    length = select(rows.is_explained, loose / THREE_DIGITS, reach)
    probe = _rounding.chord(problem, point, x.map(jnp.sign) * length * abs(x.noise(seed)))

    # Short of rounding, F must be straight along the correction, or it might just miss zero.
    is_straight = ~probe.bend.map(lambda bend, ulp: ~(bend <= ULPS * ulp), rows.rounding).any()
    is_settled = ~beyond(tolerance).any() & (rows.is_explained | is_straight)

    # An unknown that rounding cannot tell from zero has no size of its own. In each row it must be
    # lost among larger terms; or else the row must be linear in it, far beyond its error.
    is_tiny = loose.max_abs() <= 10 * close * size.max()

    def objects(slope: Array, bend: Array, defect: Array, terms: Array, rounding: Array) -> Array:
        slope = jnp.abs(slope)
        is_linear = (bend <= slope / 4) & (jnp.abs(defect) <= slope / 100 + ULPS * rounding)
        return ~(
            (ULPS * slope <= terms) | (is_linear & (is_tiny | (slope * problem.eps <= rounding)))
        )

    is_zero = ~probe.slope.map(objects, probe.bend, probe.defect, rows.terms, rows.rounding).any()
    return is_settled | (rows.is_explained & is_zero)


def _stretch(x: Vector, correction: Vector, last: _Search) -> Array:
    """Nearly the multiplicity of the root, if two whole corrections in a row show one."""
    unit = usable_unit(last.correction.max_abs())
    now, before = correction / unit, last.correction / unit
    rate = ratio(now @ before, before @ before)
    in_line = rate * (now @ before) > 0.999 * (now @ now)
    is_steady = in_line & (last.stretch == 1) & ~last.tries_zero & (rate > 0.4) & (rate < 0.9)
    return jnp.where(is_steady, 0.97 / (1 - rate), 1)
