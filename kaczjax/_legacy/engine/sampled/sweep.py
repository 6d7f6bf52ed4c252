"""One pass over all rows: the residual's norm, its worst rows, and the default rule's test."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._control import not_before, when
from ...._linear.vector import Vector
from ...goals import terms
from ...inputs.data import views
from ...inputs.data.rows import NO_ROW, Chunk
from ...inputs.problem import Problem
from ..state import Point

# Rows that have not been polished also show the error of x, which is 1e-5 at most in float32.
_ROUNDINGS = 84


class Sweep(NamedTuple):
    point: Point
    worst: Array  # for each residue of a row's number, the row with the largest residual
    sizes: Array  # of those residuals; in a strict sweep, only rows that fail count
    products: Array  # beyond F, summed over the chunks


def sweep(problem: Problem, x: Vector, slots: int, is_strict: Array, budget: Array) -> Sweep:
    """A strict sweep may spend `budget` passes beyond the one."""
    table = problem.table
    assert table is not None

    def add(last: Sweep, chunk: Chunk) -> Sweep:
        some = views.on_chunk(problem, chunk)
        f, products = some.equations(x), jnp.int32(0)
        norms = views.with_chunk(problem, last.point[1:], chunk, f)
        if problem.uses_default_rule:
            is_affordable = budget >= terms.MOST_PASSES
            test = functools.partial(_unsettled, some, x)
            f, products = when(is_strict & is_affordable, test, (f, products))
        worst, sizes = _worst(chunk, some.f.unpack(f), slots, x.dtype)
        return Sweep(
            Point(x, *norms),
            jnp.where(sizes > last.sizes, worst, last.worst),
            jnp.maximum(sizes, last.sizes),
            last.products + products,
        )

    point = Point(x, *views.no_norms(problem))
    first = Sweep(
        point, jnp.full(slots, NO_ROW, jnp.int32), jnp.zeros(slots, x.dtype), jnp.int32(0)
    )
    return table.chunks.fold(add, first)


def _worst(chunk: Chunk, arrays: list[Array], slots: int, dtype: Any) -> tuple[Array, Array]:
    peaks = (jnp.abs(a).astype(dtype).sum(axis=range(1, a.ndim)) for a in arrays)
    sizes = jnp.nan_to_num(functools.reduce(jnp.add, peaks), nan=jnp.inf, posinf=jnp.inf)

    def by_slot(array: Array) -> Array:
        padded = jnp.pad(chunk.striped(array), ((0, 0), (0, -chunk.chunks.width % slots)))
        return padded.reshape(len(padded), -1, slots)

    sizes = by_slot(sizes)
    largest = sizes.max(axis=(0, 1))
    rows = jnp.where(sizes == largest[None, None], by_slot(chunk.rows), NO_ROW).max(axis=(0, 1))
    # Or rows that lie a whole number of chunks apart would compete for one slot.
    return jnp.roll(rows, chunk.number), jnp.roll(largest, chunk.number)


def _unsettled(
    problem: Problem, x: Vector, found: tuple[Vector, Array], needed: Array
) -> tuple[Vector, Array]:
    """The residual of the rows that are not small beside their terms; and the passes."""
    f, x = found[0], not_before(needed, x)[1]
    sizes, _, passes = terms.measure(problem, x, f, np.False_, needed, 1, _ROUNDINGS)
    return f.masked(f.exceeds(terms.allowed_error(problem, False, _ROUNDINGS) * sizes)), passes
