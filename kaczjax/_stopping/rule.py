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
from .._linear.maps import LinearMap, Matrix
from .._linear.reductions import reduce_together
from .._linear.steps import stretch
from .._linear.vector import Vector
from .._transforms import both, select
from .dip import lies_in_a_dip

ACCEPTABLE = 1e-3
_ZERO = 1e-30  # the share of its start at which an unknown counts as zero
_EARLY = 10  # tolerances
_NOISE_RANGE = 16  # between the best residual and another at the same level of noise
_STUCK, _PATIENCE = 2, 5  # corrections that do not shrink: before `ACCEPTABLE`, and in all
_NOISE_RANGE = 16  # between the best residual and another at the same level of noise
_MOST_MULTIPLICITY = 16  # k, of a root at zero. Near it a correction is -x / k


def tolerance(system: System) -> float:
    return 1e-9 if system.is_double else 1e-5


def _most_noise(system: System) -> float:
    """In F, over its terms. A residual that stays above this is a jump."""
    return 1e-5 if system.is_double else 1e-4


class Refinement(NamedTuple):
    """What one correction tells the next."""

    least_error: Any
    least_length: Any  # of a correction, in the unknowns that it still moves
    length: Any  # of the last one
    heading: Any  # its largest entry plus its least
    stretch: Any
    idle: Any = np.int32(0)  # corrections in a row that did not shrink
    is_deep: Any = np.False_  # Krylov solves are to go on for many digits

    @staticmethod
    def begin(dtype: np.dtype) -> Refinement:
        one = np.ones((), dtype)
        return Refinement(np.inf * one, np.inf * one, np.inf * one, 0 * one, one)


class Correction(NamedTuple):
    """What the run knows of the point that is to be judged."""

    step: Vector  # Newton's; anything unless it is solved
    is_solved: Any
    is_inconsistent: Any  # it leaves much of the residual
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
    passes: Any


def judge(
    system: System, J: LinearMap, given: Correction, last: Refinement, wanted: Any
) -> Verdict:
    """Test the point `J.domain`, and correct it if it is no root."""
    x, f, tol = J.domain, J.image, tolerance(system)
    d = lax.optimization_barrier(select(given.is_solved, given.step, x.zeros()))
    moves = d.masked(d.exceeds(tol * _sizes(system, x, last.idle)))
    sharp = d.map(lambda d, x: jnp.where(abs(d) * (1 / ACCEPTABLE) <= abs(x), abs(d), 0), x)
    unknowns = [
        moves,
        -1.0 * moves,
        abs(d),
        sharp,
        abs(x),
        abs(system.x0().after(last.idle)),
        _fades(system, x, d, last.idle),
    ]
    (rise, fall, d_max, sharp_max, x_max, x0_max, any_fades), _ = reduce_together(unknowns)
    length, heading = jnp.maximum(rise, fall), rise - fall
    # While corrections are long and shrinking, the error is not worth its products.
    is_early = (length > _EARLY * tol * x_max) & (length < 0.9 * last.least_length) & given.may_move
    terms, probes = J.terms(_sizes(system, x, length < 0), ~is_early, after=f)
    shares = (abs(f) + J.terms(d, ~is_early, after=terms)[0]).map(_share, terms)
    (error, f_max, terms_max), (left,) = reduce_together(
        [shares, abs(f), terms], [abs(system.unweighted(f))]
    )
    is_measured = isinstance(J, Matrix) or probes > 0
    error = jnp.where(is_measured, error, jnp.inf)
    has_fallen = left <= ACCEPTABLE * given.start_norm

    gains = (error < 0.9 * last.least_error) | (length < 0.9 * last.least_length)
    idle = jnp.where(gains, 0, last.idle + 1)
    # Unknowns without three digits may be as uncertain as the others, or as rounding makes them.
    rounding = 32 * system.eps * jnp.maximum(x_max, jnp.minimum(x0_max, 1))
    blur = 2 * sharp_max + rounding
    is_noise = (error <= ACCEPTABLE) & (f_max <= _most_noise(system) * terms_max)
    is_blur = (d_max <= rounding) | ((d_max <= blur) & (f_max <= tol * terms_max))
    is_stuck = ((idle >= _STUCK) | ~given.may_move) & (
        f_max <= _NOISE_RANGE * given.least + tol * terms_max
    )
    if system.constraint is not None:  # a correction that it blocks cannot shrink either
        is_stuck &= (system.project(x + d) - (x + d)).max_abs() <= rounding
    is_acceptable = is_stuck & (is_noise | is_blur)
    is_small = (f_max == 0) | (given.is_solved & ((error <= tol) | is_acceptable))
    rests = both(~given.may_move, _iteration_rests(system, J, terms, x_max))
    # Far along a null space the terms would explain any residual that no step can remove.
    has_run_off = (given.is_inconsistent | rests) & ~has_fallen & (x0_max < ACCEPTABLE * x_max)
    is_due = wanted & (is_small | rests) & ~has_run_off

    patience = jnp.where(given.is_inconsistent, _STUCK, _PATIENCE)
    is_near = has_fallen | (f_max <= ACCEPTABLE * terms_max)
    may_go_on = wanted & given.is_solved & given.may_move & (idle < patience)
    may_go_on &= is_near | (f_max <= given.start_norm)
    signed = jnp.sign(heading) * jnp.sign(last.heading) * length
    is_in_line = (
        abs(heading * last.length - signed * last.heading) < 0.1 * abs(heading) * last.length
    )
    factor = stretch(is_in_line, signed, last.length, last.stretch, np.inf)
    zeroes = may_go_on & ~is_due & any_fades
    d = when(zeroes, lambda d, go: _to_zeros(system, J, d, not_before(go, terms)[1], go), d)

    def reach(count: Array) -> Vector:
        def of_entries(size: Array, d: Array, x0: Array) -> Array:
            own = jnp.where(abs(d) > ACCEPTABLE * size, blur / ACCEPTABLE / 16, tol * size + abs(d))
            return select(rests, tol * (size + abs(x0)), own)

        return _sizes(system, x, count).map(of_entries, d.after(count), system.x0())

    is_tight = f.map(
        lambda f, size, share: rests | ((abs(f) <= tol * size) & (share <= ACCEPTABLE)),
        terms,
        shares,
    )
    is_root, looks = lies_in_a_dip(system, J, reach, is_tight, is_due)
    goes_on = may_go_on & ~is_root

    def moved(x: Array, d: Array, size: Array) -> Array:
        return x + jnp.where((abs(d) > tol * size) & (d != -x), factor * d, d)

    later = system.project(x.map(moved, d, _sizes(system, x, looks)))
    learnt = Refinement(
        jnp.fmin(error, last.least_error),
        jnp.fmin(length, last.least_length),
        factor * length,
        factor * heading,
        factor,
        idle + is_due.astype(np.int32),  # F has refuted it, if the corrections go on
        # A Krylov solve gets the largest entries right first, so small ones may only seem unsure.
        last.is_deep | (is_measured & (d_max <= blur) & (error > ACCEPTABLE)),
    )
    return Verdict(
        select(goes_on, later, x),
        select(wanted & given.is_solved, learnt, last),
        is_root,
        goes_on,
        is_near,
        ~jnp.isnan(terms_max),
        2 * probes + looks + zeroes.astype(np.int32),
    )


def _sizes(system: System, x: Vector, count: Any) -> Vector:
    """Those of the unknowns. One that tends to zero must stop somewhere. See `Vector.after`."""
    underflow = float(jnp.finfo(x.dtype).tiny) / system.eps / tolerance(system)
    x, x0 = x.after(count), system.x0().after(count)
    return x.map(lambda x, x0: jnp.maximum(abs(x), _ZERO * abs(x0) + underflow), x0)


def _fades(system: System, x: Vector, d: Vector, count: Any) -> Vector:
    """The unknowns that are heading for zero, or have shrunk and still lack three digits."""

    def of_entries(x: Array, d: Array, x0: Array) -> Array:
        has_shrunk = (_MOST_MULTIPLICITY * abs(x) < abs(x0)) & (abs(d) * (1 / ACCEPTABLE) > abs(x))
        return has_shrunk | (abs(x + d) < (1 - 1 / _MOST_MULTIPLICITY) * abs(x))

    return x.map(of_entries, d, system.x0().after(count))


def _share(top: Array, terms: Array) -> Array:
    """The error of each row. It is infinite where it would be NaN."""
    return jnp.where(top == 0, 0, jnp.where((terms < jnp.inf) & (top > 0), top / terms, jnp.inf))


def _iteration_rests(system: System, J: LinearMap, terms: Vector, x_max: Array) -> Any:
    """Whether G(x) is x to the tolerance, or to rounding. Some unknowns may still fade to zero."""
    if not system.is_iteration:
        return np.False_

    def moves(x: Array, f: Array, terms: Array, x0: Array) -> Array:
        size = terms + jnp.where(x * f <= 0, abs(x0), 0)
        rounding = jnp.minimum(16 * system.eps * x_max, system.eps**0.5 * abs(x))
        return ~(abs(f) <= tolerance(system) * size + rounding)

    return ~J.domain.map(
        moves, system.unweighted(J.image), system.unweighted(terms), system.x0()
    ).any()


def _to_zeros(system: System, J: LinearMap, d: Vector, terms: Vector, wanted: Any) -> Vector:
    """The step d, but all the way for the unknowns that are heading for zero, if F allows it.

    Corrections alone would take hundreds of steps to a multiple root at zero.
    """
    x = J.domain
    whole = d.map(lambda d, x, fades: jnp.where(fades, -x, d), x, _fades(system, x, d, wanted))
    allowed = tolerance(system) * terms  # for the rows that are within it already
    excess = system.weighted(system.project(x + whole)).exceeds(
        J.image.map(lambda f, most: jnp.where(abs(f) <= most, most, 0), allowed)
    )
    return select(excess.any(), d, whole)
