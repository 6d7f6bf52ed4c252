"""Measure, from outside, what floating-point arithmetic does to each row of F."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import repeat, while_loop
from ..._inputs.problem import Problem
from ..._linear.linearization import Linearization
from ..._linear.solve import THREE_DIGITS, ULPS
from ..._linear.vector import Vector
from ..._transforms import select

CHORD_PASSES = 3
_RUNG = 8  # the ratio of one probe's length to that of the one before
_MOST_RUNGS = 20
_MOST_CLIMBS = 4
_FAR = 1024.0
_BISECTIONS = 16


class Chord(NamedTuple):
    """F along a step, beside what its derivative predicts."""

    f: Vector  # at the far end
    slope: Vector  # J times the step, at the near end
    bend: Vector  # how much that differs at the far end
    defect: Vector  # the change in F, less the mean of the two slopes


def chord(problem: Problem, here: Linearization, step: Vector) -> Chord:
    end = problem.project(here.x + step)
    there = Linearization(problem.equations, end, problem.primitives)
    near, far = here.jvp(end - here.x), there.jvp(end - here.x)
    return Chord(there.f, near, abs(far - near), there.f - here.f - 0.5 * (near + far))


class _Ladder(NamedTuple):
    rung: Array
    climbs: Array
    chords: Array
    noise: Vector
    is_open: Vector  # the rows that are still being measured
    defect: Vector
    largest: Vector  # jump in the defect from one rung to the next
    is_wild: Array


def survey(
    problem: Problem,
    here: Linearization,
    visible: Vector,
    level: Array,
    futile: Vector,
    number: Array,
    budget: Array,
) -> tuple[Vector, Array, Array]:
    """The rounding that each row hides, whether any row could not be judged, and the passes.

    `visible` is what one ulp of x does to a row. Terms that cancel inside F, as in exp(x) - 1, add
    to that. They show in two ways along ever longer probes: F does not move at all where its
    derivative says that it must, or its defect stops growing. A wrong derivative or a curve gives a
    defect that grows, and a discontinuity gives one that jumps only once.

    The probes start at `level` times x, plus a small part of a correction that was `futile`. One
    climb misses a few rows in a hundred. So from the third point of a search, if most rows are
    explained, the others are tried again.
    """
    size, may_repeat = abs(here.x), number >= 2

    def climb(last: _Ladder) -> _Ladder:
        is_first = last.rung == 0
        growth = jnp.asarray(_RUNG, level.dtype) ** (last.rung - 1).astype(level.dtype)
        share = jnp.where(is_first, _FAR * level, jnp.minimum(2 * level * growth, 1))
        is_local = 2 * level * growth < 1  # then the probes stop growing, and so would defects
        length = share * size + jnp.where(is_first, 0, growth / _RUNG**3) * abs(futile)
        probe = chord(problem, here, here.x.noise(number + 1000 * last.climbs) * length)

        def is_wild(f: Array, far_f: Array, slope: Array) -> Array:
            """As at a pole, or in sin(x) at 1e17, where a steep slope promises no root."""
            peak = 2 * ULPS * jnp.maximum(jnp.abs(f), jnp.abs(far_f))
            return (
                (jnp.abs(slope) > peak) & (jnp.abs(f) > jnp.abs(far_f) / (2 * ULPS)) & (far_f != f)
            )

        wild = here.f.map(is_wild, probe.f, probe.slope).any()
        known = (last.noise, last.is_open, last.defect, last.largest)
        rows = zip(*(v.leaves for v in (here.f, visible, *probe, *known)), strict=True)
        noise, is_open, largest = map(
            Vector, zip(*(_read(is_local, *row) for row in rows), strict=True)
        )
        later = last._replace(noise=noise, is_open=is_open, defect=probe.defect, largest=largest)
        later = select(is_first, last._replace(is_wild=wild), later)._replace(rung=last.rung + 1)

        missed = here.f.map(lambda f, a, b: jnp.abs(f) > ULPS * jnp.maximum(a, b), visible, noise)
        are_few = missed.map(lambda row: row.astype(noise.dtype)).sum() < missed.size / 2
        again = may_repeat & are_few & ~later.is_open.any() & (last.climbs + 1 < _MOST_CLIMBS)
        zero = noise.zeros()
        anew = _Ladder(
            jnp.int32(1), last.climbs + 1, last.chords, noise, missed, zero, zero, last.is_wild
        )
        return select(again, anew, later)._replace(chords=last.chords + 1)

    def is_unfinished(last: _Ladder) -> Array:
        return last.is_open.any() & (last.rung < _MOST_RUNGS)

    zero, count = 0 * visible, jnp.int32(0)
    everywhere = zero.map(lambda z: z == z)
    first = _Ladder(count, count, count, zero, everywhere, zero, zero, jnp.array(False))
    last = while_loop(
        lambda last: is_unfinished(last) & (last.chords < budget // CHORD_PASSES), climb, first
    )
    return last.noise, last.is_wild | is_unfinished(last), CHORD_PASSES * last.chords


def _read(
    is_local: Array,
    f: Array,
    visible: Array,
    far_f: Array,
    slope: Array,
    bend: Array,
    defect: Array,
    noise: Array,
    is_open: Array,
    last_defect: Array,
    largest: Array,
) -> tuple[Array, Array, Array]:
    """One rung's news of the rows: their noise, whether to go on, and their largest jump."""
    jump, ignored = jnp.abs(defect - last_defect), jnp.abs(slope) - bend
    is_flat = (far_f == f) & (ignored > 0)
    unbent = jump - bend  # over many periods a wave's defect levels off too, but its slope varies
    has_levelled = is_local & (jump <= 2 * largest)
    seen = jnp.where(is_flat, ignored, jnp.where(has_levelled, jnp.minimum(unbent, largest), 0))
    # XLA would store any multiple of `visible` for the whole climb.
    is_explained = ~(is_local & (unbent / 4 > visible))
    return (
        jnp.where(is_open & jnp.isfinite(seen), jnp.maximum(noise, seen), noise),
        is_open & ((is_flat & (_FAR * ignored > visible)) | ~(has_levelled | is_explained)),
        jnp.maximum(largest, jump),
    )


def has_underflowed(
    problem: Problem, x: Vector, rounding: Vector, wanted: Array, budget: Array
) -> tuple[Array, Array]:
    """Whether rows that have no terms at x may have lost them by underflow; and the passes.

    On the way back to x0, exp(-x) wakes at the smallest of numbers, and max(x, 0) does not.
    """
    tiny = float(jnp.finfo(x.dtype).tiny)
    dead = rounding.map(lambda row: wanted & (row <= ULPS * tiny))
    # Rows may well vanish with their unknowns, as in a decaying tail.
    back = (problem.x0() - x).masked(abs(x).map(lambda size: size > tiny**0.5))

    def halve(k: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        asleep, awake, size = bracket
        middle = (asleep + awake) / 2
        there = problem.equations(problem.project(x + middle * back)).masked(dead).max_abs()
        return select(there <= ULPS**2 * tiny, (middle, awake, size), (asleep, middle, there))

    zero = jnp.zeros((), x.dtype)
    count = jnp.where(dead.any(), jnp.clip(budget, 0, _BISECTIONS), 0).astype(jnp.int32)
    asleep, _, size = repeat(count, halve, (zero, zero + 1, zero + 1))
    is_plateau = abs(asleep * back).map(jnp.greater, THREE_DIGITS * abs(x)).any()
    return dead.any() & ((count < _BISECTIONS) | (is_plateau & (size < tiny**0.5))), count
