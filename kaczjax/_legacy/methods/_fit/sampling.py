"""J^T J from a sample of a tall fit's rows.

On s equations that are drawn by their leverage, it is right within about sqrt(n / s) in every
direction. Leverage is the share that a row has in what is known of its own residual, so a rare
row, such as one of the few that some parameter acts on, is all but sure to be drawn.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._linear.maps import matmul, product
from ...._linear.vector import Vector, ratio
from ...inputs.data import importance, views
from ...inputs.data.importance import Sample
from ...inputs.data.rows import Chunk
from ...inputs.objective import Objective
from ...inputs.problem import Problem
from ...linear.decompositions import eigenpairs

# Equations for each unknown.
_FEWEST, _MOST = 16, 512
_PRODUCTS_A_READ = 32  # taken side by side, this many cost about as much as the data take to read
_ROUNDINGS = 16  # of the largest eigenvalue, by which the others may be off
_PROBES = 3
LEVERAGE_PASSES = 1 + _PROBES

_MOST_UNKNOWNS = 1024
_MOST_ENTRIES = 2**21  # of a chunk's Jacobian. Narrow rows come in long chunks, and suit products
_TALL = 8  # times the first sample


def is_worthwhile(problem: Problem) -> bool:
    """On several devices a sample would have to be gathered."""
    if not (problem.is_chunked and problem.may_form_as_last_resort):
        return False
    assert problem.table is not None
    if problem.is_small:
        return problem.f.size >= _TALL * Size.for_a_start(problem).equations
    entries = problem.table.chunk.signature.f.size * problem.x.size
    return problem.x.size <= _MOST_UNKNOWNS and entries <= _MOST_ENTRIES


class Size(NamedTuple):
    """Of a sample."""

    problem: Problem
    blocks: int | None  # None if it is all rows
    equations: int

    @staticmethod
    def of(problem: Problem, equations: int) -> Size:
        assert problem.table is not None
        each = problem.table.chunk.signature.f.size
        blocks = -(-equations // each)
        if blocks * each >= problem.f.size:
            return Size(problem, None, problem.f.size)
        return Size(problem, blocks, blocks * each)

    @staticmethod
    def for_a_start(problem: Problem) -> Size:
        return Size.of(problem, _FEWEST * problem.x.size)

    @staticmethod
    def for_curvature(problem: Problem) -> Size:
        m, n = problem.f.size, problem.x.size
        return Size.of(problem, int(np.clip(_PRODUCTS_A_READ * m // n, _FEWEST * n, _MOST * n)))

    @property
    def passes(self) -> int:
        """That a linear model on it takes, counted in all rows."""
        return -(-(4 + self.problem.matrix_passes()) * self.equations // self.problem.f.size)

    def even_sample(self) -> Sample | None:
        assert self.problem.table is not None
        if self.blocks is None:
            return None
        return importance.evenly(self.problem.table.chunks, self.blocks, self.problem.x.dtype)


class Curvature(NamedTuple):
    """J^T J = D V S^2 V^T D, where D holds the norms of J's columns."""

    columns: Array
    singular: Array  # zero where lost in rounding
    basis: Array

    @staticmethod
    def of(objective: Objective, free: Any = np.True_) -> Curvature:
        """An unknown that is not `free` stands apart, with a singular value of one."""
        gram = objective.gram()
        columns = jnp.sqrt(jnp.diag(gram))
        sizes = jnp.where(free, ratio(1, columns), 0)
        gram = gram * sizes[None] * sizes[:, None]
        gram = jnp.where(jnp.isfinite(gram), gram, 0) + jnp.diag(jnp.where(free, 0 * sizes, 1))
        values, basis = eigenpairs(gram)
        is_lost = values <= _ROUNDINGS * objective.problem.eps * values.max()
        return Curvature(columns, jnp.sqrt(jnp.where(is_lost, 0, values)), basis)

    def linear_model(self, gradient: Vector) -> tuple[Array, Array]:
        """As `Objective.linear_model`."""
        R = self.singular[:, None] * self.basis.T * self.columns[None]
        return R, product(self.inverse_root().T, gradient.ravel())

    def inverse_root(self, is_free: Any = np.True_) -> Array:
        """W, such that W W^T is the pseudoinverse of J^T J."""
        sizes = jnp.where(is_free, ratio(1, self.columns), 0)
        return sizes[:, None] * self.basis * ratio(1, self.singular)[None]


def by_leverage(problem: Problem, x: Vector, known: Curvature, old: Sample, seed: Array) -> Sample:
    """The leverage of row i is |J_i W|^2, and a few random products estimate them all.

    A direction that `known` lacks counts as all but null, so any row that sees it stands out.
    """
    table, least = problem.table, problem.eps**0.5
    assert table is not None
    columns = jnp.where(known.columns > 0, known.columns, least * known.columns.max())
    root = known.basis / jnp.maximum(known.singular, least)[None] / columns[:, None]
    probes = matmul(root, Vector((root[:, :_PROBES],)).noise(seed).leaves[0])

    def mass_of(chunk: Chunk) -> Array:
        some = views.on_chunk(problem, chunk)
        point = some.linearize(x)
        images = jax.vmap(lambda v: some.f.unpack(point.jvp(x.unravel(v))), in_axes=1)(probes)
        squares = sum(jnp.sum(abs(a) ** 2, axis=(0, *range(2, a.ndim))) for a in images)
        # With the mean added, no estimate is far too low, and so no weight far too large.
        return jnp.asarray(squares / probes.shape[1] + x.size / table.count, x.dtype)

    return importance.by_mass(table.chunks, old, mass_of, seed)
