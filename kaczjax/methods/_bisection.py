"""Bisection, for one equation in one unknown whose bounds give F opposite signs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import LARGEST_COUNT
from .._inputs.constraints import Box
from .._inputs.system import System
from .._linear.vector import Vector
from .._solution import Status
from .._stopping.targets import smallness
from .._transforms import select
from ._contract import RUNNING, Iterate, Patience, Record, Step, Stepper

_AT_START, _AT_LOWER, _AT_UPPER, _INSIDE, _AT_ANSWER = range(5)


class _Bracket(NamedTuple):
    place: Array  # of `x`
    x: Array  # the next point
    ends: Array
    values: Array  # of F there
    gaps: Array  # between those values, when the ends last had 2/3 of their digits in common; none
    is_detour: Array  # `x` stands in for a point where F is NaN


@dataclass(frozen=True)
class Bisection(Stepper):
    """Halve the number of floats between the ends, which takes at most 64 steps on any scale."""

    name = "bisection"
    needs_products = False
    ends_itself = True
    is_guaranteed = True

    def suits(self, system: System) -> bool:
        return system.x.size == system.f.size == 1 and isinstance(system.constraint, Box)

    def init(self, system: System, zero: Vector) -> _Bracket:
        pair = jnp.zeros(2, system.x.dtypes[0])
        values = pair.astype(zero.dtype)
        return _Bracket(jnp.int32(_AT_START), pair[0], pair, values, values, jnp.array(False))

    def trial(self, x: Vector, step: Vector, memory: _Bracket) -> Vector:
        """x + step would lose a small point beside a large one."""
        return x.unravel(memory.x[None].astype(x.dtype))

    def accepts(self, system: System, merit: Array, memory: _Bracket) -> Array:
        """Even an infinite value has a sign."""
        return jnp.array(True)

    def patience_for(self, system: System, memory: _Bracket, last_gain: Array) -> Patience:
        return Patience(0.0, LARGEST_COUNT)

    def step(self, system: System, at: Iterate, memory: _Bracket) -> Step:
        assert isinstance(system.constraint, Box)
        f, place = at.point.f.ravel()[0], memory.place
        bounds = Vector((*system.constraint.lower.leaves, *system.constraint.upper.leaves)).ravel()
        is_inside, is_undefined = place == _INSIDE, (place == _INSIDE) & jnp.isnan(f)
        is_upper = (place == _AT_UPPER) | (is_inside & ((f > 0) != (memory.values[0] > 0)))
        moves = jnp.stack([~is_upper, is_upper]) & ~is_undefined
        ends = jnp.where(moves, memory.x, memory.ends)
        ends = jnp.where(place < _INSIDE, bounds.astype(ends.dtype), ends)
        values = jnp.where(moves, f, memory.values)

        middle, floats = _middle(ends)
        digits, gap = jnp.finfo(ends.dtype).nmant, jnp.abs(values).sum()
        is_wide = floats >= jnp.array([2 ** (digits // 3), 2**digits], floats.dtype)
        gaps = jnp.where(is_wide | (place == _AT_UPPER), gap, memory.gaps)
        is_closed = (place >= _AT_UPPER) & (floats == 0)

        # By count, the middle of a bracket around zero is tiny, and there sin(x) / x is NaN.
        x = jnp.where(is_undefined, 0.382 * ends[0] + 0.618 * ends[1], middle)
        x = jnp.where(is_closed, ends[jnp.argmin(jnp.abs(values))], x)
        x = jnp.where(place < _AT_UPPER, ends[jnp.minimum(place, 1)], x)
        following = jnp.where(is_closed, _AT_ANSWER, jnp.minimum(place + 1, _INSIDE))
        later = _Bracket(following, x, ends, values, gaps, is_undefined)

        has_failed = (
            ~jnp.isfinite(bounds).all()
            | ((place == _AT_UPPER) & ~(jnp.sign(values).prod() < 0))
            | (is_undefined & memory.is_detour)
            | (is_closed & ~_is_continuous(system, gap, gaps))
        )
        status = jnp.where(has_failed, int(Status.STALLED), RUNNING)
        status = jnp.where(
            (place == _AT_ANSWER) | (is_inside & (f == 0)), int(Status.CONVERGED), status
        )
        memory = select(at.is_wanted, later, memory)
        return Step(at.point.x.zeros(), Record(1, 0, 1, False), 0, memory, status=status)


def _is_continuous(system: System, gap: Array, wider_gaps: Array) -> Array:
    """At a root the gap shrinks with the bracket, or is lost in rounding. At a jump it stays."""
    is_rounding = gap <= smallness(system) * jnp.minimum(1, wider_gaps[1])
    return (gap < 0.75 * wider_gaps[0]) | is_rounding


def _middle(ends: Array) -> tuple[Array, Array]:
    """The float halfway between the ends by count, and the count from the lower end to it."""
    integer = jnp.int64 if ends.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(ends, integer)
    low, high = jnp.where(bits < 0, -(bits & jnp.iinfo(integer).max), bits)
    middle = (low >> 1) + (high >> 1) + (low & high & 1)
    size = lax.bitcast_convert_type(jnp.abs(middle), ends.dtype)
    return jnp.where(middle < 0, -size, size), middle - low
