"""When a residual is small enough. docs/stopping.md gives the reasons in full."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._inputs.problem import Problem
from ._linear.linearization import Linearization
from ._linear.vector import Vector

_NEAR = 1e-3  # a relative distance in x
_VERY_NEAR = 1e-10
_PROBES = 16
_PROBE_ULPS = 256  # long enough to rise above rounding, short enough for F to be linear
_ALLOWED_ULPS = 16
_PASSES_PER_PROBE = 3


def _aim(problem: Problem) -> float:
    return 1e-10 if problem.is_double else 1e-6


def root_tolerance(problem: Problem, start_norm: Array) -> Array:
    if problem.tolerances is None:
        return _aim(problem) * jnp.minimum(1, start_norm)
    return problem.tolerances.atol + problem.tolerances.rtol * start_norm


def target(problem: Problem, start_norm: Array) -> Array:
    """The residual norm at which a run stops."""
    tolerance = root_tolerance(problem, start_norm)
    if problem.noise is None:
        return tolerance
    return jnp.maximum(tolerance, problem.noise.factor * problem.noise.level)


def has_converged(
    problem: Problem, x: Vector, step: Vector, step_norm2: Array, norm: Array, previous_norm: Array
) -> Array:
    """Whether to stop at x, whose residual is within the target. `step_norm2` is 0 at a start."""
    if problem.tolerances is not None or problem.noise is not None:
        return jnp.array(True)
    # From a far start in tiny units the target is met long before the root, if there is one. So
    # the secant through the last two residuals must put a root close by.
    distance = jnp.sqrt(step_norm2) * norm / jnp.abs(previous_norm - norm)
    near = (step_norm2 > 0) & (distance <= _NEAR * jnp.sqrt(jnp.maximum(x @ x, 1)))
    # While it is cheap, go on until every unknown has settled, however small it or its equation.
    moving = (abs(step) - _NEAR * abs(x)).max() > 1e-4 * _aim(problem)
    return (norm == 0) | (near & ~(moving & (norm <= previous_norm / 2)))


class _Probes(NamedTuple):
    number: Array
    allowance: Vector  # for each row
    explained: Array
    over: Array


def at_rounding_level(
    problem: Problem,
    x: Vector,
    norm: Array,
    start_norm: Array,
    is_last_chance: Array,
    passes: Array,
) -> tuple[Array, Array]:
    """Whether rounding explains the residual at x, row by row; and how many `passes` that took.

    Odd probes move each unknown in proportion to itself. A row that responds linearly is allowed
    what a few ulps of x would do to it, however large that is. Even probes move all unknowns alike,
    which shows cancellation inside F, but they may excuse only a row that is absolutely small.
    """
    here = Linearization(problem.equations, x, problem.primitives)
    size = x.max_abs()
    span, reach, small = jnp.maximum(size, 1), _PROBE_ULPS * problem.eps, 100 * _aim(problem)
    # A run that can go no further may end above the target if a root is within this distance. It
    # must be far nearer if there was no drop to show, as in a restart at a singular root.
    distance = jnp.where(norm <= _aim(problem), _VERY_NEAR, 0)
    distance = jnp.where(norm <= small * jnp.minimum(1, start_norm), _NEAR, distance)
    distance = jnp.where(is_last_chance, distance, 0)
    # An x that has run off towards infinity makes any residual look like rounding.
    stayed = (size <= 2 * problem.x0().max_abs()) | (norm <= small * start_norm)
    dropped = norm <= problem.eps**0.25 * start_norm

    def probe(last: _Probes) -> _Probes:
        relative = last.number % 2 == 1
        scale = x.map(lambda entry: jnp.where(relative, entry, span))
        moved = problem.project(x + reach * scale * x.noise(last.number))
        there = Linearization(problem.equations, moved, problem.primitives)

        def allow(so_far: Array, slope: Array, later_slope: Array, response: Array) -> Array:
            mismatch, bend = jnp.abs(response - slope), jnp.abs(later_slope - slope)
            slope = jnp.abs(slope)
            linear = jnp.where(mismatch <= slope / 4, slope * (_ALLOWED_ULPS / _PROBE_ULPS), 0)
            noise = jnp.where(bend <= slope / 100, mismatch - bend - 16 * problem.eps * slope, 0)
            noisy = jnp.minimum(4 * noise, small * slope / reach)
            absolute = jnp.minimum(jnp.maximum(linear * (size / span), noisy), small)
            absolute = jnp.maximum(absolute, distance * slope / reach)
            level = jnp.where(relative, linear, absolute)
            return jnp.where(jnp.isfinite(level), jnp.maximum(so_far, level), so_far)

        slopes = (here.jvp(moved - x), there.jvp(moved - x))
        allowance = last.allowance.map(allow, *slopes, there.f - here.f)
        excess = (abs(here.f) - allowance).map(lambda row: jnp.maximum(row, 0)) / norm
        unexplained, relative_allowance = jnp.sqrt(excess @ excess), allowance / norm
        tight = relative_allowance @ relative_allowance >= (_ALLOWED_ULPS / 2) ** 2
        # Rows too small to matter beside the others need no excuse.
        negligible = jnp.minimum(root_tolerance(problem, start_norm) / norm, 0.01)
        explained = (unexplained <= negligible) & (stayed | (dropped & tight))
        hopeless = (last.number >= 1) & ~(unexplained < 0.9)
        return _Probes(last.number + 1, allowance, explained, explained | hopeless)

    most = jnp.minimum(_PROBES, (passes - 1) // _PASSES_PER_PROBE)
    first = _Probes(jnp.int32(0), here.f.zeros(), jnp.array(False), ~(stayed | dropped))
    last = lax.while_loop(lambda last: (last.number < most) & ~last.over, probe, first)
    return last.explained, 1 + _PASSES_PER_PROBE * last.number
