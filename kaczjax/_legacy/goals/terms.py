"""The size of the terms in each row of F, by which its residual is judged in any units.

Change x, and the result of every operation inside F, by a tiny share h. Row i then changes by about
h T_i, which defines its terms T_i. They include |J| |x|, and anything that cancels on the way.
|f_i| / T_i is the componentwise backward error, and eps T_i is the row's rounding error.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import while_loop
from ..._linear.linearization import Linearization
from ..._linear.vector import Vector
from ..._shards import varying_like
from ..inputs.perturbed import DELTAS, perturbed
from ..inputs.problem import Problem

_ROUNDINGS = 12  # a residual within this many is explained by them
_USUAL_PROBES = 3
_MOST_PROBES = 8  # in some rows a probe cancels by chance, which spoils a verdict or a weight
_FAR = 1e-3  # a backward error at which a rough measure will do
MOST_PASSES = 2 * _MOST_PROBES
_REACH = 16  # a probe is this many times as long as the backward error that it is to allow
NEGLIGIBLE = 1e-40  # of the largest unknown; the tail of a decaying profile must end somewhere


class Terms(NamedTuple):
    sizes: Vector
    backward_error: Any  # the largest of any row
    passes: Any


def allowed_error(problem: Problem, is_strict: Any, roundings: int = _ROUNDINGS) -> Array:
    """The backward error that counts as small: that of rounding, or else 1e-10."""
    rounding = np.asarray(roundings * problem.eps, problem.x.dtype)
    return jnp.where(is_strict, rounding, max(problem.smallness, float(rounding)))


def negligible(problem: Problem, largest: Array) -> Array:
    """A size whose rounding error counts as zero beside the largest."""
    root = NEGLIGIBLE**0.5  # float32 cannot hold the whole factor
    return jnp.maximum(largest * root * root, jnp.finfo(largest.dtype).tiny) / problem.eps


def measure(
    problem: Problem,
    x: Vector,
    f: Vector,
    is_strict: Any,
    wanted: Any,
    least_probes: int = _USUAL_PROBES,
    roundings: int = _ROUNDINGS,
    moves_zeros: Any = False,
) -> Terms:
    """Probe until the terms are seen to dwarf the residual f at x, or clearly do not.

    A probe gives the change in F, and what the derivative at its far end predicts. Only the lesser
    counts: F changes at a jump without a slope, and a pole or a fast wave has a slope that F does
    not follow.

    The probes are the same at every point. If they were drawn anew, one of many rows near the
    threshold would fail each time.

    `moves_zeros` excuses an unknown that is zero because it would underflow. It also gives terms to
    rows of zeros, which would make poor weights.
    """
    is_strict |= problem.smallness <= _ROUNDINGS * problem.eps  # as in single precision
    tolerance = allowed_error(problem, is_strict, roundings)
    floor = negligible(problem, x.max_abs())
    length, tiny = _REACH * tolerance, float(jnp.finfo(x.dtype).tiny)

    def term(largest: Array, change: Array, predicted: Array) -> Array:
        size = jnp.minimum(jnp.abs(change), jnp.abs(predicted)) / length
        # Short of rounding, a row that bends along the probe may just miss zero: x^2 + 1e-30.
        counts = is_strict | (jnp.abs(change - predicted) <= jnp.abs(change) / 4)
        return jnp.where(counts & (size > largest) & (size < jnp.inf), size, largest)

    def probe(last: Terms) -> Terms:
        number = last.passes

        def evaluate(both: Vector) -> Vector:
            *leaves, deltas = both.leaves
            return perturbed(problem.equations, Vector(tuple(leaves)), deltas, number + 2)

        sizes = abs(x.after(number)).map(
            lambda size: jnp.where((size > 0) | moves_zeros, size + floor, 0)
        )
        there = problem.project(x + length * sizes * x.noise(number))
        deltas = length * Vector((jnp.zeros(DELTAS, x.dtype),)).noise(number + 1).leaves[0]
        deltas = varying_like(deltas, x)
        far = Linearization(evaluate, Vector((*there.leaves, deltas)), problem.primitives)
        predicted = far.jvp(Vector((*(there - x).leaves, deltas)))
        terms = last.sizes.map(term, far.f - f, predicted)
        shares = f.after(number).sizes().map(lambda f, size: f / (size + tiny), terms)
        return Terms(terms, shares.max(), last.passes + 2)

    def goes_on(last: Terms) -> Array:
        probes = jnp.where(last.backward_error < _FAR, _MOST_PROBES, _USUAL_PROBES)
        probes = jnp.where(last.backward_error <= tolerance, least_probes, probes)
        return wanted & (last.passes < 2 * probes)

    return while_loop(
        goes_on, probe, Terms(f.zeros().after(wanted), np.asarray(np.inf, x.dtype), np.int32(0))
    )
