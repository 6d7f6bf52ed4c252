"""Whether the values of F around x agree that it is a root.

Slopes can mislead. A pole passes the test of the error, and so does a fast wave. So does an
asymptote, along which a row has rounded to zero. But beside a root each row climbs away from zero:
beside a pole it falls, and on an asymptote it stays level.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import while_loop
from .._inputs.system import System
from .._linear.maps import LinearMap
from .._linear.reductions import reduce_together
from .._linear.vector import Vector
from .._transforms import lookup, select

# Of the probes, in reaches. In some of many rows, the terms of a probe cancel by chance.
_LENGTHS = np.array(
    [16, -32, 1 / 8, -1 / 8, 1 / 16, -1 / 16, 1 / 32, -1 / 32, 64, -128, 256, -512, 1024, -2048]
)
_CLIMB = 4  # times the row's residual
_FAR = 6  # corrections. A pole of order k is k of them away

_BISECTIONS = 32
_BEYOND = 8  # times the way from x0
_INSIDE = 2.0**-9  # of the way to the edge of a level stretch
_MOVED = 1e-3  # of an unknown's size


_CLIMBED, _LOOSE, _TIGHT = map(np.int8, range(3))


class _Probing(NamedTuple):
    rows: Vector  # which of those three each is
    count: Any
    is_left: Any  # some have not climbed yet
    fails: Any  # and not all of those may be level


def lies_in_a_dip(
    system: System, J: LinearMap, reach: Callable[[Array], Vector], is_tight: Vector, wanted: Array
) -> tuple[Array, Array]:
    """The verdict at `J.domain`, and its passes. `reach` gives how uncertain each unknown is.

    A row that `is_tight` has passed on its own terms, and need only climb. Any other must also
    follow J, or cross zero where J cannot. That shows its residual to be noise, and not the bottom
    of a curve that misses zero.
    """
    x = J.domain

    def judged(row: Array, f: Array, new: Array, slope: Array) -> Array:
        climbs, follows = abs(new - f) > _CLIMB * abs(f), abs(new - f - slope) <= abs(slope) / 4
        is_far = abs(slope) > _FAR * abs(f)  # a shorter probe may climb towards a pole
        passes = climbs & (follows | ((row == _TIGHT) & (f != 0) & is_far))
        crosses = (
            (row == _LOOSE) & (f != 0) & (jnp.sign(f) * new <= 0) & (_CLIMB * abs(slope) <= abs(f))
        )
        return jnp.where(passes, _CLIMBED, jnp.where(crosses, _TIGHT, row))

    def probe(last: _Probing) -> _Probing:
        count, f = last.count, J.image.after(last.count)
        length = lookup(_LENGTHS.astype(x.dtype), count)
        there = system.project(x + length * (reach(count) * x.noise(count >> 1)))
        rows = last.rows.map(judged, f, system.weighted(there), J.apply(there - x))
        # A row of exactly zero may be at a multiple root, on a corner or on a level stretch.
        fails = rows.map(lambda row, f: (row == _LOOSE) | ((row == _TIGHT) & (f != 0)), f)
        is_left = rows.map(lambda row: row != _CLIMBED)
        return _Probing(rows, count + 1, *reduce_together([is_left, fails])[0])

    rows = is_tight.map(lambda tight: jnp.where(tight, _TIGHT, _LOOSE))
    first = _Probing(rows, np.int32(0), wanted, ~wanted)
    last = while_loop(lambda last: last.is_left & (last.count < len(_LENGTHS)), probe, first)
    is_asymptote, passes = _is_asymptote(system, J, last.rows, last.is_left & ~last.fails)
    return ~last.fails & ~is_asymptote, 2 * last.count + passes


class _Bracket(NamedTuple):
    """Around the edge of a level stretch, in shares of the way from x0 to x."""

    rows: Vector  # |F(x0)| in those that are watched, and zero in the others
    awake: Any
    asleep: Any
    height: Any  # of the watched rows, at `awake`
    count: Any
    is_asymptote: Any  # as far as is known


def _is_asymptote(
    system: System, J: LinearMap, level: Vector, wanted: Array
) -> tuple[Array, Array]:
    """Whether one of the `level` rows, which are zero at x, has only faded away. Also the passes.

    It has not if it was zero at x0, or rises again beyond x. Nor if it rises steadily from the edge
    of its level stretch, as max(x, 0) does. One that has faded jumps there, by a rounding, or is
    near underflow.
    """
    x = J.domain
    tiny = float(jnp.finfo(x.dtype).tiny)

    def look(last: _Bracket) -> _Bracket:
        count, is_last = last.count, last.count == _BISECTIONS + 2
        # Bisect the logarithm: one wild step can land any number of decades down an asymptote.
        share = jnp.sqrt(last.awake) * jnp.sqrt(last.asleep)
        share = jnp.where(is_last, (1 - _INSIDE) * last.awake, share)
        share = jnp.where(count < 2, (count * (1 + _BEYOND)).astype(x.dtype), share)

        def on_the_way(x: Array, x0: Array) -> Array:
            return jnp.where(abs(x - x0) > _MOVED * abs(x), x0 + share * (x - x0), x)

        def watched(first: Array, size: Array, level: Array) -> Array:
            stays_level = size <= system.eps**0.5 * first
            later = jnp.where((count > 1) | stays_level, first, 0)
            return jnp.where(count == 0, jnp.where(level != _CLIMBED, size, 0), later)

        sizes = abs(
            system.weighted(
                system.project(x.after(count).map(on_the_way, system.x0().after(count)))
            )
        )
        rows = last.rows.map(watched, sizes, level.after(count))
        heights = sizes.map(lambda size, first: jnp.where(first > 0, size, 0), rows)
        (height, highest), _ = reduce_together(maxima=[heights, rows])
        awake, asleep, last_height = select(
            height == 0, (last.awake, share, last.height), (share, last.asleep, height)
        )
        rises = is_last & (height > _CLIMB**2 * last.height) & (last.height > tiny / system.eps)
        later = _Bracket(rows, awake, asleep, last_height, count + 1, (highest > 0) & ~rises)
        return later._replace(**select(count < 2, _edges(last), _edges(later)))

    one = np.ones((), x.dtype)
    first = _Bracket(J.image, tiny * one, one, np.inf * one, np.int32(0), wanted)
    last = while_loop(lambda b: b.is_asymptote & (b.count <= _BISECTIONS + 2), look, first)
    return last.is_asymptote, last.count


def _edges(bracket: _Bracket) -> dict[str, Any]:
    return {"awake": bracket.awake, "asleep": bracket.asleep, "height": bracket.height}
