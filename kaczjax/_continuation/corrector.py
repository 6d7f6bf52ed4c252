"""Newton's method from a guess to the branch, within a hyperplane; and the tangent there."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import while_loop
from .._inputs.system import System
from .._linear.maps import Scaling
from .._linear.vector import Vector, ratio
from .._transforms import select
from .bordered import last_unit, scaling_for, solve, with_row

_CONTRACTION = 0.4  # of each step; at a half, they could be heading for a multiple root
_MOST_STEPS = 12
_ROUNDINGS = 8

_NEWTON, _TANGENT, _PROBE, _DONE, _FAILED = map(np.int32, range(5))


class Point(NamedTuple):
    u: Array
    tangent: Array  # with row . tangent = 1
    # How u would move if each equation were off by its terms, with fixed signs. Times eps, this is
    # the rounding error of u. It has a pole, and so turns round, where branches cross.
    probe: Array


class Corrected(NamedTuple):
    point: Point
    is_found: Array
    rate: Array  # the worst ratio of a Newton step to the one before
    memo: Any


class _Iterate(NamedTuple):
    point: Point
    phase: Any
    steps: Any
    length: Any  # of the last one
    rate: Any
    scaling: Scaling  # of the first iteration
    memo: Any


def correct(
    system: System,
    guess: Array,
    row: Array,
    origin: Array,
    scale: Array,
    memo: Any,
    is_on_branch: Any,
    wanted: Any,
) -> Corrected:
    """Steps are measured by `scale`, or by the way from `origin` if that is longer.

    One loop does all solves, so F is compiled once.
    """
    eps = system.eps
    system = with_row(system, row, jnp.sum(row * guess))

    def is_open(last: _Iterate) -> Any:
        return wanted & (last.phase < _DONE)

    def iterate(last: _Iterate) -> _Iterate:
        (u, tangent, probe), phase, unit = last.point, last.phase, last_unit(guess)
        at = system.linearize(Vector((u,)))
        B, f = system.jacobian(at, system.is_small, None), at.f.ravel()
        terms = B.terms(at.x, is_open(last) & (phase != _TANGENT))[0]
        b = jnp.where(phase == _NEWTON, -f, (terms * terms.noise(0)).ravel() * (1 - unit))
        b = jnp.where(phase == _TANGENT, unit, b)
        tolerance = jnp.where(phase == _TANGENT, eps**0.8, eps**0.4).astype(u.dtype)
        is_first = jnp.isinf(last.length)
        fresh = scaling_for(system, B, jnp.maximum(jnp.abs(u), scale), is_open(last) & is_first)
        scaling = select(is_first, fresh, last.scaling)
        d, memo = solve(system, B, b, scaling, tolerance, last.memo, is_open(last))

        way, rounding = jnp.abs(u + d - origin), _ROUNDINGS * eps
        units = jnp.maximum(scale, way) + eps**0.5 * jnp.abs(u)
        length = ratio(jnp.abs(d), units).max()
        # The error that a step leaves is about its square, over the way in which the branch turns.
        is_settled = (phase != _NEWTON) | (length**2 <= eps / 64 * ratio(way, units).max())
        is_settled |= jnp.all(jnp.abs(f) <= rounding * terms.ravel())
        rate = jnp.where(is_settled, last.rate, jnp.maximum(last.rate, length / last.length))
        goes_on = (rate <= _CONTRACTION) & (last.steps < _MOST_STEPS) & jnp.isfinite(d + f).all()
        return _Iterate(
            Point(
                select(phase == _NEWTON, u + d, u),
                select(phase == _TANGENT, d, tangent),
                select(phase == _PROBE, d, probe),
            ),
            jnp.where(goes_on, phase + is_settled.astype(np.int32), _FAILED),
            last.steps + (~is_settled).astype(np.int32),
            length,
            rate,
            scaling,
            memo,
        )

    zero = np.zeros((), guess.dtype)
    phase, scaling = jnp.where(is_on_branch, _TANGENT, _NEWTON), Scaling(*[Vector((guess,))] * 2)
    first = _Iterate(Point(*[guess] * 3), phase, np.int32(0), zero + np.inf, zero, scaling, memo)
    last = while_loop(is_open, iterate, first)
    return Corrected(last.point, last.phase == _DONE, last.rate, last.memo)
