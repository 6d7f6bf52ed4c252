"""A problem with data, as it looks on some of the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...._inputs.equations import Equations
from ...._linear import sizes
from ...._linear.vector import Vector, usable_unit
from ..problem import Problem
from . import rows
from .split import Split
from .table import Part, joint_norm

Norms = tuple[Array, Any]  # of the residual, and of the weighted one if there are weights


def may_factor_sample(problem: Problem) -> bool:
    assert problem.table is not None
    size = problem.table.equations_for(Part.SAMPLE).signature.f.size
    fits = size >= problem.x.size and size * problem.x.size <= sizes.IF_NEEDED
    return fits and problem.dense_limit > 0 and not problem.is_explicitly_sharded


def view(problem: Problem, part: Part) -> Problem:
    """The problem in the shapes that a step on this part sees. It cannot be evaluated."""
    if not problem.is_sampled or part is Part.ALL:
        return problem
    assert problem.table is not None
    return _on(problem, part, problem.table.equations_for(part))


def drawn(problem: Problem, part: Part, number: Array, split: Split | None = None) -> Problem:
    """The problem on the batch or the sample of this number."""
    table = problem.table
    assert table is not None
    if split is None:
        key = jax.random.fold_in(problem.key_at(number), part.value)
        chosen = rows.draw(key, table.count, table.size(part))
    else:
        chosen = split.batch(number)
    if table.pinned is not None:
        # A batch of one must leave some turns to the other rows.
        pinned = jnp.where((len(chosen) > 1) | (number % 2 == 0), table.pinned, rows.NO_ROW)
        chosen = rows.with_pinned(chosen, pinned)
    return on_rows(problem, part, chosen)


def on_rows(problem: Problem, part: Part, chosen: Array) -> Problem:
    return _reading(problem, part, lambda column: rows.take(column, chosen))


def on_chunk(problem: Problem, chunk: rows.Chunk) -> Problem:
    return _reading(problem, Part.ALL, chunk.read)


def read_all_rows(problem: Problem, x: Vector, with_gradient: bool = False) -> tuple[Norms, Any]:
    """The norms; and J^T f / |f| for the weighted f, while each chunk is still in the cache."""
    table = problem.table
    assert table is not None

    def add(last: tuple[Norms, Any], chunk: rows.Chunk) -> tuple[Norms, Any]:
        some = on_chunk(problem, chunk)
        if not with_gradient:
            return with_chunk(problem, last[0], chunk, some.equations(x)), None
        point = some.linearize(x)
        norms = with_chunk(problem, last[0], chunk, some.plain(x, point.f))
        before, unit = (usable_unit(merit_of(own)) for own in (last[0], norms))
        return norms, before / unit * last[1] + point.pull_back(table.unseen(chunk, point.f) / unit)

    return table.chunks.fold(add, (no_norms(problem), x.zeros() if with_gradient else None))


def first_bad_row(problem: Problem, x: Vector) -> Array:
    """The first whose data or residual is not finite, and that is not left out; or `NO_ROW`."""
    table = problem.table
    assert table is not None

    def add(first: Array, chunk: rows.Chunk) -> Array:
        some = on_chunk(problem, chunk) if problem.is_chunked else problem
        data = [] if problem.has_gaps else list(map(chunk.read, table.columns))
        for array in (*data, *some.f.unpack(some.without_gaps(some.equations(x)))):
            if jnp.issubdtype(array.dtype, jnp.inexact):
                is_good = jnp.isfinite(array).all(axis=range(1, array.ndim))
                first = jnp.minimum(first, jnp.where(is_good, first, chunk.rows).min())
        return first

    first = table.chunks.fold(add, jnp.int32(table.count))
    return jnp.where(first < table.count, first, rows.NO_ROW)


def merit_of(norms: Norms) -> Array:
    return norms[0] if norms[1] is None else norms[1]


def no_norms(problem: Problem) -> Norms:
    zero = jnp.zeros((), problem.x.dtype)
    return zero, zero if problem.is_weighted else None


def with_chunk(problem: Problem, norms: Norms, chunk: rows.Chunk, f: Vector) -> Norms:
    assert problem.table is not None
    f, (plain, weighted) = problem.table.unseen(chunk, f), norms
    if (some := on_chunk(problem, chunk)).is_weighted:
        weighted = joint_norm(weighted, some.weigh(f).norm())
    return joint_norm(plain, some.without_gaps(f).norm()), weighted


def _reading(problem: Problem, part: Part, read: Callable[[Any], Array]) -> Problem:
    assert problem.table is not None
    some = _on(problem, part, problem.table.equations_on(part, read))
    if problem.row_weights is None:
        return some
    weights = problem.f.parts(problem.row_weights)
    return replace(some, row_weights=some.f.from_parts(list(map(read, weights))))


def _on(problem: Problem, part: Part, equations: Equations) -> Problem:
    share = equations.signature.f.size / problem.f.size
    # A sample is there for data on which Krylov solves are slow.
    is_dense = problem.is_dense or (part is Part.SAMPLE and may_factor_sample(problem))
    return replace(
        problem, equations=equations, table=None, structure=None, share=share, is_dense=is_dense
    )
