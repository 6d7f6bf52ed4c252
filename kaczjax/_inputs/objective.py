"""What a fit needs to know of |F|^2 / 2 at a point. Each is a sum over the rows, or over chunks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control import repeat
from .._linear.decompositions import triangulate
from .._linear.linearization import Linearization
from .._linear.maps import TERM_PROBES, LinearMap
from .._linear.refinement import ULPS
from .._linear.vector import Operator, Vector, ratio
from .data import views
from .data.rows import Chunk
from .problem import Problem

T = TypeVar("T")

# With these, JAX may have no second derivative in forward mode.
_DIFFERENTIABLE_ONCE = frozenset({"custom_vjp_call", "pure_callback", "ffi_call"})


class _Rows:
    """Some rows of the weighted residual, linearised."""

    def __init__(self, objective: Objective, function: Operator, number: Any) -> None:
        x, primitives, unit = objective.x, objective.problem.primitives, objective.unit
        self.point, self.number = Linearization(function, x, primitives), number
        self.f = self.point.f / unit

        def pulled(y: Vector) -> Vector:
            return Linearization(function, y, primitives).pull_back(self.f)

        def by_differences(v: Vector) -> Vector:
            sizes = abs(x).map(lambda size: jnp.where(size > 0, size, 1))
            h = ratio(objective.problem.eps ** (1 / 3), (v / sizes).max_abs())
            return (pulled(x + h * v) - pulled(x - h * v)) * ratio(0.5, h)

        self.bend: Operator = by_differences
        if objective.has_curvature and not primitives & _DIFFERENTIABLE_ONCE:
            product = jax.linearize(pulled, x)[1]
            self.bend = lambda v: product(v.like(x))


class Objective:
    """`unit` is about |f|, and keeps products in range."""

    def __init__(self, problem: Problem, x: Vector, unit: Any, has_curvature: bool = False) -> None:
        self.problem, self.x, self.unit, self.has_curvature = problem, x, unit, has_curvature
        self._whole = None if problem.is_chunked else _Rows(self, problem.weighted, 0)

    def _fold(self, add: Callable[[T, _Rows], T], first: T) -> T:
        if self._whole is not None:
            return add(first, self._whole)
        problem, table = self.problem, self.problem.table
        assert table is not None

        def add_chunk(total: T, chunk: Chunk) -> T:
            weighted = views.on_chunk(problem, chunk).weighted
            return add(total, _Rows(self, lambda y: table.unseen(chunk, weighted(y)), chunk.number))

        return lax.optimization_barrier(table.chunks.fold(add_chunk, first))

    def _sum(self, term: Callable[[_Rows], Vector]) -> Vector:
        return self._fold(lambda total, rows: total + term(rows), self.x.zeros())

    def gradient(self) -> Vector:
        """J^T f / unit."""
        return self._sum(lambda rows: rows.point.vjp(rows.f))

    def product(self, v: Vector) -> Vector:
        """With J^T J; or if `has_curvature`, with the Hessian J^T J + S."""

        def term(rows: _Rows) -> Vector:
            image = rows.point.vjp(rows.point.jvp(v))
            return image + self.unit * _finite(rows.bend(v)) if self.has_curvature else image

        return self._sum(term)

    def stiffness(self, v: Vector) -> Array:
        """|J v|^2 + |v^T S v|. Unlike v^T H v, it keeps a small |J v| through rounding."""

        def add(total: Array, rows: _Rows) -> Array:
            image = rows.point.jvp(v)
            return total + jnp.stack([image @ image, self.unit * (v @ _finite(rows.bend(v)))])

        return jnp.abs(self._fold(add, jnp.zeros(2, v.dtype))).sum()

    def curvature(self) -> Array:
        """S / unit, where S is the sum of each f_i times its Hessian."""

        def add(total: Array, rows: _Rows) -> Array:
            return total + LinearMap(lambda v: _finite(rows.bend(v)), None, self.x, self.x).matrix()

        return self._fold(add, jnp.zeros((self.x.size,) * 2, self.x.dtype))

    def column_norms(self) -> Vector:
        """Those of J, roughly, from `TERM_PROBES` vjps."""

        def add(k: Array, total: Vector) -> Vector:
            probe = self._sum(lambda r: r.point.vjp(r.f.noise(k + TERM_PROBES * r.number)))
            return total + abs(probe)

        return repeat(TERM_PROBES, add, self.x.zeros()) / (0.6 * TERM_PROBES)

    def is_rounding(self) -> Array:
        """Whether each row is lost among its own terms. This takes `TERM_PROBES` jvps."""

        def add(holds: Array, rows: _Rows) -> Array:
            terms, _ = rows.point.as_map().terms(self.x)
            return (
                holds & ~abs(rows.point.f).map(jnp.greater, ULPS * self.problem.eps * terms).any()
            )

        return self._fold(add, jnp.array(True))

    def triangle(self) -> Array:
        """The n by n factor R of J = Q R, with rows of zeros if J is wide."""
        factor = functools.partial(jnp.linalg.qr, mode="r")  # which has a derivative
        return self._reduce(lambda rows: rows.point.as_map().matrix(), self.x.size, factor)

    def linear_model(self) -> tuple[Array, Array]:
        """R, and Q^T f / unit."""

        def augmented(rows: _Rows) -> Array:
            return jnp.column_stack([rows.point.as_map().matrix(), rows.f.ravel()])

        both = self._reduce(augmented, self.x.size + 1, triangulate)
        return both[:, :-1], both[:, -1]

    def _reduce(self, entries: Callable[[_Rows], Array], width: int, factor: Any) -> Array:
        n = self.x.size

        def add(earlier: Array, rows: _Rows) -> Array:
            matrix = entries(rows)
            if self._whole is None or len(matrix) < n:
                matrix = jnp.concatenate([matrix, earlier])
            return factor(matrix)[:n]

        return self._fold(add, jnp.zeros((n, width), self.x.dtype))


def merit_at(problem: Problem, x: Vector) -> Array:
    if not problem.is_chunked:
        return problem.weighted(x).norm()
    plain, weighted = views.norms_on_all_rows(problem, x)
    return plain if weighted is None else weighted


def _finite(v: Vector) -> Vector:
    """A second derivative may well not exist where the first does, as for |x|^1.5 at 0."""
    return v.masked(v.map(jnp.isfinite))
