"""The default rule's two questions: is every row small, and does every unknown hold still?"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._inputs.problem import Problem
from ..._linear.linearization import Linearization
from ..._linear.maps import LinearMap
from ..._linear.solve import THREE_DIGITS, ULPS
from ..._linear.vector import Vector, ratio
from ..._transforms import select
from .rounding import chord, survey
from .targets import root_tolerance

_NEGLIGIBLE = 1e-40  # of the largest unknown; the tail of a decaying profile must end somewhere


class Rows(NamedTuple):
    """The rows of F at a point, judged."""

    rounding: Vector
    cancels: Vector  # most of that rounding is hidden inside F
    unexplained: Vector  # by rounding
    is_explained: Array
    is_small: Array  # |F| is at the target, and each row is as small beside its terms
    is_near: Array  # |F| is so small that a method may be unable to reduce it
    is_wild: Array  # some row's rounding could not be measured


def accuracy(problem: Problem) -> float:
    """The correction that an unknown may have left, over its size."""
    return 100 * problem.smallness


def _floor(x: Vector) -> Array:
    """The size below which an unknown counts as zero."""
    root = _NEGLIGIBLE**0.5  # float32 cannot hold the whole factor
    return jnp.maximum(x.max_abs() * root * root, jnp.finfo(x.dtype).tiny)


def tiny_size(problem: Problem, x: Vector) -> Array:
    """The size below which an unknown may be no more than the error of the largest."""
    return 10 * accuracy(problem) * x.max_abs()


def judge_rows(
    problem: Problem,
    point: Linearization,
    J: LinearMap,
    start_norm: Array,
    futile: Vector,
    number: Array,
    budget: Array,
) -> tuple[Rows, Array]:
    """The verdict on the search's point of this `number`, and its passes.

    `futile` is the last correction if it gained nothing, or zero.
    """
    x, size, norm = point.x, abs(point.f), point.f.norm()
    terms, passes = J.terms(abs(x).map(lambda entry: entry + _floor(x) / problem.eps))
    tiny = jnp.finfo(x.dtype).tiny
    visible = terms.map(lambda row: jnp.where(row > 0, jnp.maximum(problem.eps * row, tiny), 0))
    scale = jnp.maximum(jnp.maximum(terms.norm(), start_norm), 1)
    is_near = norm <= accuracy(problem) * scale

    def exceeds(allowance: Vector) -> Vector:
        return size.map(lambda row, allowed: ~(row <= allowed), allowance)

    # Hidden rounding is worth measuring at a likely root, or when corrections have stopped working.
    is_likely = ~exceeds(problem.smallness * terms + ULPS * visible).any()
    budget = jnp.where(is_likely | (futile.max_abs() > 0), budget, 0)
    level = jnp.clip(size.map(ratio, terms).max(), problem.eps, problem.smallness)
    hidden, is_wild, spent = survey(problem, point, visible, level, futile, number, budget)
    # Without the barrier, XLA keeps all that these came from through the linear solve.
    rounding, cancels = lax.optimization_barrier(
        (visible.map(jnp.maximum, hidden), hidden.map(jnp.greater, 4.0 * visible))
    )
    unexplained = exceeds(ULPS * rounding)
    is_small = (norm <= root_tolerance(problem, start_norm)) & is_likely & ~is_wild
    is_explained = ~unexplained.any() & ~is_wild & is_near
    rows = Rows(rounding, cancels, unexplained, is_explained, is_small, is_near, is_wild)
    return rows, passes + spent


def holds_still(
    problem: Problem, point: Linearization, rows: Rows, reach: Vector, seed: Array
) -> Array:
    """Whether x is accurate enough, if it may be off by `reach`. This takes one chord."""
    x, size = point.x, abs(point.x)
    tolerance = jnp.where(rows.is_explained, THREE_DIGITS, accuracy(problem)).astype(x.dtype)

    def beyond(share: Array) -> Vector:
        def is_beyond(error: Array, own: Array) -> Array:
            counts = (own > _floor(x)) | (~rows.is_explained & (error > _floor(x)))
            return counts & ~(error <= share * own)

        return reach.map(is_beyond, size)

    # The probe takes in those near the limit too, since a product is linear in each factor alone.
    # It leads away from zero, where bounds and kinks tend to be.
    loose = reach.masked(beyond(tolerance / 4))
    length = select(rows.is_explained, loose / THREE_DIGITS, reach)
    step = x.map(jnp.sign) * length * abs(x.noise(seed))
    probe = chord(problem, point, step)

    # Short of rounding, F must be straight along the correction, or it might just miss zero.
    is_straight = ~probe.bend.map(lambda bend, ulp: ~(bend <= ULPS * ulp), rows.rounding).any()
    is_settled = ~beyond(tolerance).any() & (rows.is_explained | is_straight)

    # An unknown that rounding cannot tell from zero has no size of its own. In each row it must be
    # lost among larger terms. Or the row must be linear in it far beyond its error, and that error
    # small beside the largest unknown or beside terms that cancel inside F.
    is_tiny = loose.max_abs() <= tiny_size(problem, x)

    def objects(f: Array, rounding: Array, cancels: Array, *chord: Array) -> Array:
        far_f, slope, bend, defect = chord[0], jnp.abs(chord[1]), chord[2], jnp.abs(chord[3])
        terms, noise = rounding / problem.eps, ULPS * rounding
        is_lost = (~cancels & (ULPS * slope <= terms)) | (is_tiny & (far_f == f))
        is_small = is_tiny | ((slope <= terms) & (defect <= slope / 100 + noise))
        return ~(is_lost | ((bend <= slope / 4 + noise) & is_small))

    is_zero = ~point.f.map(objects, rows.rounding, rows.cancels, *probe).any()
    if problem.constraint is not None:  # cut short, the probe shows nothing of F far beyond
        moved = abs(problem.project(x + step) - x)
        is_zero &= is_tiny | (2 * moved.max() >= step.max_abs())
    return is_settled | (rows.is_explained & is_zero)
