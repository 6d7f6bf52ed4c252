"""When a residual is small enough. docs/stopping.md gives the reasons in full."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ._linearization import Linearization
from ._problem import Problem
from ._vector import Vector

_SETTLED = 1e-3  # relative change of an unknown in one step
_PROBES = 16
_PROBE_ULPS = 256  # long enough to rise above rounding, short enough for F to be linear
_ALLOWED_ULPS = 16
PASSES_PER_PROBE = 2


def _aim(problem: Problem) -> float:
    return 1e-10 if problem.eps < 1e-10 else 1e-6


def _acceptable(problem: Problem) -> float:
    return 100 * _aim(problem)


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


def is_worth_polishing(
    problem: Problem, x: Vector, step: Vector, norm: Array, previous_norm: Array
) -> Array:
    """Whether to go on below the default target: steps still move x and halve the residual.

    Otherwise an equation in tiny units, or an unknown that is tiny, would be left unsolved.
    """
    if problem.tolerances is not None or problem.noise is not None:
        return jnp.array(False)
    floor = _aim(problem) / 100
    moving = (abs(step) - _SETTLED * abs(x)).max() > floor
    return moving & (norm > 0) & (norm <= previous_norm / 2)


def is_acceptable_at_end(problem: Problem, norm: Array, start_norm: Array) -> Array:
    """Whether a default run that can go no further has a root all the same."""
    return norm <= _acceptable(problem) * jnp.minimum(1, start_norm)


def at_rounding_level(
    problem: Problem, x: Vector, norm: Array, start_norm: Array, passes_left: Array
) -> tuple[Array, Array]:
    """Whether rounding explains the residual at x, row by row; and the passes spent to find out.

    Even probes move each unknown in proportion to itself. A row that responds linearly is allowed
    what a few ulps of x would do to it, however large that is. Odd probes move all unknowns alike,
    which shows cancellation inside F, but they may excuse only a row that is absolutely small.
    """
    size = x.max_abs()
    reach = _PROBE_ULPS * problem.eps
    small = _acceptable(problem)

    def probe(carry: tuple) -> tuple:
        k, f, allowance, _, _ = carry
        relative = k % 2 == 0
        scale = x.map(lambda entry: jnp.where(relative, entry, jnp.maximum(size, 1)))
        # Probe 0 stays at x, so that F is compiled only once here.
        moved = problem.project(x + jnp.where(k == 0, 0, reach) * scale * x.noise(k))
        point = Linearization(problem.equations, moved, problem.primitives)
        f = f.map(lambda old, new: jnp.where(k == 0, new, old), point.f)

        def allow(so_far: Array, slope: Array, response: Array) -> Array:
            mismatch, slope = jnp.abs(response - slope), jnp.abs(slope)
            linear = jnp.where(mismatch <= slope / 4, slope * (_ALLOWED_ULPS / _PROBE_ULPS), 0)
            noisy = jnp.minimum(4 * mismatch, small * slope / reach)
            level = jnp.where(relative, linear, jnp.minimum(jnp.maximum(linear, noisy), small))
            return jnp.where(jnp.isfinite(level), jnp.maximum(so_far, level), so_far)

        allowance = allowance.map(allow, point.jvp(moved - x), point.f - f)
        excess = (abs(f) - allowance).map(lambda row: jnp.maximum(row, 0)) / norm
        unexplained = jnp.sqrt(excess @ excess)
        explained = unexplained * norm <= root_tolerance(problem, start_norm)
        return k + 1, f, allowance, explained, explained | ((k >= 2) & ~(unexplained < 0.9))

    # An x that has run off to infinity makes any residual look like rounding.
    credible = (norm <= problem.eps**0.25 * start_norm) | (size <= 2 * problem.x0().max_abs())
    most = jnp.minimum(_PROBES + 1, passes_left // PASSES_PER_PROBE)
    zero = problem.zero_residual(x.zeros())
    probes, _, _, explained, _ = lax.while_loop(
        lambda carry: (carry[0] < most) & ~carry[-1],
        probe,
        (jnp.int32(0), zero, zero, jnp.array(False), ~credible),
    )
    return explained, PASSES_PER_PROBE * probes
