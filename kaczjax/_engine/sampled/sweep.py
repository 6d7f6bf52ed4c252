"""One pass over all rows: the residual's norm, its worst rows, and the default rule's test."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import when, while_loop
from ..._inputs.data import views
from ..._inputs.data.rows import NO_ROW, Chunk
from ..._inputs.problem import Problem
from ..._linear.linearization import Linearization
from ..._linear.maps import TERM_PROBES
from ..._linear.vector import Vector
from ..state import Point
from ..stopping.root_test import judge_rows
from ..stopping.targets import root_tolerance


class Sweep(NamedTuple):
    point: Point
    worst: Array  # for each residue of a row's number, the row with the largest residual
    sizes: Array  # of those residuals; in a strict sweep, only rows that fail count
    products: Array  # beyond F, summed over the chunks


def sweep(
    problem: Problem, x: Vector, slots: int, is_strict: Array, start_norm: Array, budget: Array
) -> Sweep:
    """A strict sweep may spend `budget` passes beyond the one."""
    table = problem.table
    assert table is not None

    def add(last: Sweep, chunk: Chunk) -> Sweep:
        some = views.on_chunk(problem, chunk)
        f, products = some.equations(x), jnp.int32(0)
        norms = views.with_chunk(problem, last.point[1:], chunk, f)
        if problem.tolerances is None:
            test = functools.partial(_unsettled, some, x, start_norm, budget)
            f, products = when(is_strict, lambda _, needed: test(needed), (f, products))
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
    problem: Problem, x: Vector, start_norm: Array, budget: Array, needed: Array
) -> tuple[Vector, Array]:
    """The residual of the rows that are neither small beside their terms nor rounding; and passes.

    Nearly always a probe or two show that all are small. Only if not is rounding measured.
    """
    x = x * needed.astype(x.dtype)  # see `when`
    point = Linearization(problem.equations, x, problem.primitives)
    size = abs(point.f)
    is_small = point.f.norm() <= problem.share**0.5 * root_tolerance(problem, start_norm)

    def is_open(carry: tuple[Vector, Array]) -> Array:
        fails, probes = carry
        return needed & is_small & fails.any() & (probes < jnp.minimum(TERM_PROBES, budget))

    def probe(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        fails, probes = carry
        allowed = problem.smallness * abs(point.jvp(x * x.noise(probes)))
        return fails.map(lambda old, f, most: old & ~(f <= most), size, allowed), probes + 1

    found = while_loop(is_open, probe, (size.map(lambda f: ~(f == 0)), jnp.int32(0)))

    def measure(carry: tuple[Vector, Array], needed: Array) -> tuple[Vector, Array]:
        fails, probes = carry
        left = jnp.where(needed, budget - probes - TERM_PROBES, 0)
        hint = problem.eps * abs(x).map(lambda entry: entry + (x.max_abs() == 0).astype(x.dtype))
        J, number = point.as_map(), jnp.int32(2)
        rows, spent = judge_rows(problem, point, J, start_norm, hint, number, left)
        is_excused = rows.is_near & ~rows.is_wild
        return fails.map(
            lambda old, new: old & (new | ~is_excused), rows.unexplained
        ), probes + spent

    fails, spent = when(
        needed & found[0].any() & (found[1] + TERM_PROBES <= budget), measure, found
    )
    return point.f.masked(fails), spent
