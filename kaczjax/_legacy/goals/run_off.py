"""Two ways in which a residual can look like rounding only because x has gone far from x0.

Along a null space of J the terms grow without limit, until they would explain any residual. And
along an asymptote, as of 1 - tanh x or exp(-x), a row rounds or underflows to zero.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import while_loop
from ..._linear.linearization import Linearization
from ..._linear.vector import Vector, usable_unit
from ..._transforms import select
from ..inputs.problem import Problem
from ..linear.refinement import THREE_DIGITS, ULPS

_EVALUATIONS = 24
MOST_PASSES = _EVALUATIONS + 2
_CLOSE = 1 / 32  # of the way back to x0
_AWAKE = 8 * ULPS / _CLOSE  # roundings, which a straight row that was asleep there cannot reach


def check(
    problem: Problem,
    point: Linearization,
    terms: Vector,
    norm: Array,
    start_norm: Array,
    seed: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Whether x has run off, and the passes. `norm` is that of F, and `terms` are its rows'."""
    x, tiny = point.x, float(jnp.finfo(terms.dtype).tiny)
    way = problem.x0() - x.after(seed)

    def effect(v: Vector, seed: Array) -> Vector:
        return problem.unweighted(point.jvp(v * x.noise(seed))).finite_part()

    # Unless the residual has fallen, the start must have been as good: the way hardly counts.
    by_the_way = effect(way, seed)
    way_counts = by_the_way.max_abs() > THREE_DIGITS * terms.max()
    has_drifted = way_counts & (norm > THREE_DIGITS * start_norm)

    # A slope that leaves x fewer than three digits is as good as none.
    reach = abs(x).map(jnp.maximum, abs(way))
    if terms.size <= x.size:
        least = terms.map(lambda size: (problem.eps * size + tiny) / THREE_DIGITS)
        # In one of many rows, a single product would cancel by chance.
        effects = abs(effect(reach, seed + 1)).map(jnp.maximum, abs(by_the_way))
        is_flat = effects.map(jnp.less_equal, least)
    else:  # other rows can stand in for a flat one, so look for unknowns that none feels
        is_flat = terms.map(lambda size: size >= 0)
        way = way.masked(_is_unfelt(problem, point, terms, reach))
    # Rows may well vanish with their unknowns, as in a decaying tail.
    way = way.masked(abs(x).map(lambda size: size > tiny**0.5))
    has_faded, passes = _wakes_softly(problem, x, way, is_flat, terms, start_norm, wanted)
    return wanted & (has_drifted | has_faded), passes + 2


def _is_unfelt(problem: Problem, point: Linearization, terms: Vector, reach: Vector) -> Vector:
    shares = terms.noise(1).map(
        lambda u, size: jnp.where(size > 0, u / usable_unit(size), 0), terms
    )
    effects = reach * point.pull_back(problem.unweighted(shares))
    return abs(effects).map(lambda effect: effect <= problem.eps / THREE_DIGITS)


class _Search(NamedTuple):
    """For where rows that are flat at x come to life, as a share of the way from x0 to x."""

    news: Vector  # 0 for a row that is not watched, 1 if asleep, 2 if sharply awake and 3 if softly
    awake: Any
    asleep: Any
    is_soft: Any  # at `awake`
    count: Any
    goes_on: Any


def _wakes_softly(
    problem: Problem,
    x: Vector,
    way: Vector,
    is_flat: Vector,
    terms: Vector,
    start_norm: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Whether a flat row stays zero for part of the way back, and then rises out of its rounding.

    A multiple root rises at once. A hinge such as max(x, 0) is exactly zero, and rises sharply.
    """
    tiny = float(jnp.finfo(x.dtype).tiny)
    # Terms that have grown with x say nothing of the rounding nearer x0.
    has_grown = THREE_DIGITS * x.max_abs() > problem.x0().max_abs()
    most_noise = jnp.where(has_grown, THREE_DIGITS * start_norm, jnp.inf)

    def look(last: _Search) -> _Search:
        is_first = last.count == 0
        # Bisect the logarithm: one wild step can land any number of decades down an asymptote.
        middle = jnp.sqrt(jnp.maximum(last.awake, tiny)) * jnp.sqrt(last.asleep)
        share = jnp.where(is_first, last.asleep, jnp.where(last.count == 1, 0, middle))
        at = way.after(last.count).map(
            lambda back, start, end: jnp.where(back == 0, end, start - share * back),
            problem.x0(),
            x,
        )
        size = abs(problem.equations(problem.project(at)))

        def read(news: Array, size: Array, own: Array) -> Array:
            leaves = is_first & ~(size <= jnp.maximum(ULPS * problem.eps * own, tiny**0.5))
            noise = jnp.maximum(jnp.minimum(_AWAKE * problem.eps * own, most_noise), ULPS**2 * tiny)
            awake = jnp.where((own > 0) | (size < tiny**0.5), np.float32(3), 2)
            return jnp.where((news == 0) | leaves, 0, jnp.where(size <= noise, 1, awake))

        news = last.news.map(read, size, terms.after(last.count))
        level = news.max()
        awake, asleep, is_soft = select(
            level > 1, (share, last.asleep, level > 2), (last.awake, share, last.is_soft)
        )
        goes_on = (level > 0) & (asleep > awake) & (last.count + 1 < _EVALUATIONS)
        return _Search(news, awake, asleep, is_soft, last.count + 1, goes_on)

    zero = np.zeros((), x.dtype)
    news = is_flat.map(lambda flat: flat.astype(np.float32))
    first = _Search(news, zero, zero + (1 - _CLOSE), np.False_, np.int32(0), wanted)
    last = while_loop(lambda last: last.goes_on, look, first)
    return last.is_soft, last.count
