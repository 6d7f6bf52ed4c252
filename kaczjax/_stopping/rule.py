"""The default rule: Newton's corrections refine the point of a search, and test it.

With d the correction at x, the error of x is the largest ratio, over the rows, of

    |f| + |J| |d|    to    |J| |x|.

Its first part is the componentwise backward error of Oettli and Prager, and its second is the
forward error in the same weights. No change of units alters it. x is a root if the error is within
the tolerance, and the values of F around x agree; see `dip`.

Rounding or noise in F may keep the error above that. So once the corrections have stopped
shrinking, a looser level is acceptable, as in Ipopt. At that level an unknown may also be as
uncertain as the others are, since one that should be zero never gets a correct digit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control import not_before, when
from .._inputs.system import System
from .._linear.maps import LinearMap
from .._linear.steps import stretch
from .._linear.vector import Vector
from .._transforms import both, select
from .dip import lies_in_a_dip
from .measures import Rows, Unknowns, fades, sizes
from .targets import ACCEPTABLE, root_target, tolerance

_GAIN = 0.9
_EARLY = 10  # tolerances
_STUCK, _PATIENCE = 2, 5  # corrections that do not shrink: before `ACCEPTABLE`, and in all
_NOISE_RANGE = 16  # between the best residual and another at the same level of noise


class Refinement(NamedTuple):
    """What one correction tells the next."""

    least_error: Any
    least_length: Any  # of a correction, in the unknowns that it still moves
    length: Any  # of the last one; see `Unknowns`
    ends: tuple[Any, Any]
    stretch: Any
    idle: Any = np.int32(0)  # corrections in a row that did not shrink
    is_deep: Any = np.False_  # Krylov solves are to go on for many digits

    @staticmethod
    def begin(dtype: np.dtype) -> Refinement:
        one = np.ones((), dtype)
        return Refinement(np.inf * one, np.inf * one, np.inf * one, (one, one), one)


class Correction(NamedTuple):
    """What the run knows of the point that is to be judged."""

    step: Vector  # Newton's; anything unless it is solved
    is_solved: Any
    is_inconsistent: Any  # it leaves much of the residual
    is_factored: Any  # it comes from no Krylov solve
    may_move: Any  # if not, x is only tested, and at the acceptable level
    start_norm: Array
    least: Array  # the least merit that the search has seen


class Verdict(NamedTuple):
    x: Vector  # the next point; the same, unless it `goes_on`
    refinement: Refinement
    is_root: Any
    goes_on: Any
    is_near: Any  # the residual is small enough for a correction to be worth its cost
    is_finite: Any  # J is
    open_rows: Vector  # 1 where the residual is more than rounding, and 0 elsewhere
    passes: Any


def judge(
    system: System, J: LinearMap, given: Correction, last: Refinement, wanted: Any
) -> Verdict:
    """Test the point `J.domain`, and correct it if it is no root."""
    x, tol = J.domain, tolerance(system)
    d = lax.optimization_barrier(select(given.is_solved, given.step, x.zeros()))
    size = Unknowns.of(system, x, d, last.idle)
    shrinks = size.length < _GAIN * last.least_length
    shrinks &= given.is_factored | (size.length > system.eps**2 * size.x)  # or it follows a tail
    # While corrections are long and shrinking, the error is not worth its products.
    rows = Rows.of(
        system, J, d, ~(shrinks & (size.length > _EARLY * tol * size.x) & given.may_move)
    )
    idle = jnp.where(
        shrinks | (rows.error < _GAIN * jnp.minimum(last.least_error, 1)), 0, last.idle + 1
    )

    is_noise, is_blur = _excuses(system, x, d, size, rows, given.least)
    # Factors give each unknown its digits in the end, some decades at a time.
    waited = idle >= jnp.where(given.is_factored & ~given.is_inconsistent, _PATIENCE, _STUCK)
    is_small = (is_noise & (idle >= _STUCK)) | (is_blur & waited)
    is_small |= (rows.error <= tol) | both(~given.may_move, is_noise | is_blur)
    rests = both(~given.may_move, _iteration_rests(system, J, size, rows))
    has_fallen = rows.total <= ACCEPTABLE * given.start_norm
    # Far along a null space the terms would explain any residual that no step can remove.
    stays = given.is_inconsistent | rests | (rows.f > 0.1 * given.start_norm)
    has_run_off = stays & ~has_fallen & (size.x0 < ACCEPTABLE * size.x)
    slight = max(8 * system.eps, 1e-9) * rows.largest_terms
    slight += 64 * root_target(system, None, given.start_norm)
    is_small &= given.is_solved & (~given.is_inconsistent | (rows.f <= slight))
    is_due = wanted & ((rows.f == 0) | is_small | rests) & ~has_run_off

    is_near = has_fallen | (rows.f <= ACCEPTABLE * rows.largest_terms)
    may_go_on = wanted & given.is_solved & given.may_move & (is_near | (rows.f <= given.start_norm))
    may_go_on &= idle < jnp.where(given.is_inconsistent, _STUCK, _PATIENCE)
    zeroes = may_go_on & ~is_due & size.any_fades
    d = when(zeroes, lambda d, go: _to_zeros(system, J, d, not_before(go, rows.terms)[1], go), d)
    is_root, looks = _values_agree(system, J, d, size, rows, rests, is_due)

    factor, goes_on = _stretch(size, last, tol), may_go_on & ~is_root

    def moved(x: Array, d: Array, own: Array) -> Array:
        return x + jnp.where((abs(d) > tol * own) & (d != -x), factor * d, d)

    # A Krylov solve gets the largest entries right first, so small ones may only seem unsure.
    seems_unsure = rows.is_measured & (size.d <= size.blur(system.eps)) & (rows.error > ACCEPTABLE)
    seems_unsure &= ~size.any_fades | (last.length < np.inf)  # zeros are the cheaper cure
    learnt = Refinement(
        jnp.fmin(rows.error, last.least_error),
        jnp.fmin(size.length, last.least_length),
        factor * size.length,
        (factor * size.ends[0], factor * size.ends[1]),
        factor,
        idle + is_due.astype(np.int32),  # F has refuted it, if the corrections go on
        last.is_deep | seems_unsure,
    )
    return Verdict(
        select(goes_on, system.project(x.map(moved, d, sizes(system, x, looks))), x),
        select(wanted & given.is_solved, learnt, last),
        is_root,
        goes_on,
        is_near,
        ~jnp.isnan(rows.largest_terms),
        J.image.map(lambda f, terms: (abs(f) > 8 * system.eps * terms).astype(f.dtype), rows.terms),
        rows.passes + looks + zeroes.astype(np.int32),
    )


def _excuses(
    system: System, x: Vector, d: Vector, size: Unknowns, rows: Rows, least: Array
) -> tuple[Array, Array]:
    """For corrections that have stopped shrinking: noise in F; and unknowns near zero."""
    rounding, exact = size.rounding(system.eps), tolerance(system) * rows.largest_terms
    jump = (1e-5 if system.is_double else 1e-4) * rows.largest_terms  # too large to be noise
    is_blur = (size.d <= rounding) | ((size.d <= size.blur(system.eps)) & (rows.f <= exact))
    is_level = rows.f <= _NOISE_RANGE * least + exact
    if system.constraint is not None:  # a correction that it blocks cannot shrink either
        is_level &= (system.project(x + d) - (x + d)).max_abs() <= rounding
    return is_level & (rows.error <= ACCEPTABLE) & (rows.f <= jump), is_level & is_blur


def _iteration_rests(system: System, J: LinearMap, size: Unknowns, rows: Rows) -> Any:
    """Whether G(x) is x to the tolerance, or to rounding. Some unknowns may still fade to zero."""
    if not system.is_iteration:
        return np.False_

    def moves(x: Array, f: Array, terms: Array, x0: Array) -> Array:
        rounding = jnp.minimum(16 * system.eps * size.x, system.eps**0.5 * abs(x))
        return ~(
            abs(f) <= tolerance(system) * (terms + jnp.where(x * f <= 0, abs(x0), 0)) + rounding
        )

    f, terms = system.unweighted(J.image), system.unweighted(rows.terms)
    return ~J.domain.map(moves, f, terms, system.x0()).any()


def _values_agree(
    system: System, J: LinearMap, d: Vector, size: Unknowns, rows: Rows, rests: Any, wanted: Array
) -> tuple[Array, Array]:
    """`lies_in_a_dip`, within the uncertainty that d leaves."""
    tol = tolerance(system)

    def reach(count: Array) -> Vector:
        def of_entries(own: Array, d: Array, x0: Array) -> Array:
            # A Krylov solve may have left a tiny unknown alone, which the last probes allow for.
            wide = size.blur(system.eps) / ACCEPTABLE / 16
            is_blurred = (abs(d) > ACCEPTABLE * own) | ((own / ACCEPTABLE < wide) & (count >= 10))
            usual = jnp.where(is_blurred, wide, tol * own + abs(d))
            return select(rests, tol * (own + abs(x0)), usual)

        return sizes(system, J.domain, count).map(of_entries, d.after(count), system.x0())

    def is_tight(f: Array, terms: Array, error: Array) -> Array:
        return rests | ((abs(f) <= tol * terms) & (error <= ACCEPTABLE))

    return lies_in_a_dip(system, J, reach, J.image.map(is_tight, rows.terms, rows.errors), wanted)


def _stretch(size: Unknowns, last: Refinement, tol: float) -> Array:
    """Corrections that lie on one line have their ends in one proportion. Tiny ones are noise."""
    heading, last_heading = (up - down for up, down in (size.ends, last.ends))
    length = jnp.sign(heading) * jnp.sign(last_heading) * size.length
    turn = abs(heading * last.length - length * last_heading)
    is_in_line = (turn < 0.1 * abs(heading) * last.length) & (size.length > tol * size.x)
    return stretch(is_in_line, length, last.length, last.stretch, np.inf)


def _to_zeros(system: System, J: LinearMap, d: Vector, terms: Vector, wanted: Any) -> Vector:
    """The step d, but all the way for the unknowns that are heading for zero, if F allows it.

    Corrections alone would take hundreds of steps to a multiple root at zero. Rows that are within
    the tolerance must stay so, and the others must become zero.
    """
    x, limits = J.domain, tolerance(system) * terms
    whole = d.map(lambda d, x, fades: jnp.where(fades, -x, d), x, fades(system, x, d, wanted))
    allowed = J.image.map(lambda f, limit: jnp.where(abs(f) <= limit, limit, 0), limits)
    return select(system.weighted(system.project(x + whole)).exceeds(allowed).any(), d, whole)
