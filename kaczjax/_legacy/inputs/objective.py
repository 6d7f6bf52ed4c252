"""What a fit needs to know of |F|^2 / 2 at a point. Each is a sum over the rows, or over chunks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._control import repeat, while_loop
from ..._linear.linearization import Linearization
from ..._linear.maps import TERM_PROBES, LinearMap, Matrix, matmul
from ..._linear.vector import Operator, Vector, ratio
from ..._shards import varying_like
from ..linear.decompositions import triangulate
from ..linear.refinement import ULPS
from ..linear.triangle import Spectrum, blur_of, column_norms
from .data import views
from .data.importance import Sample
from .data.rows import Chunk
from .data.table import Part, joint_norm
from .problem import Problem

T = TypeVar("T")

# With these, JAX may have no second derivative in forward mode.
_DIFFERENTIABLE_ONCE = frozenset({"custom_vjp_call", "pure_callback", "ffi_call"})
_FEW_ROWS = 256  # whose sums are off by no more than a few roundings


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

    def times(self, directions: Array | None) -> Array:
        """J times this square matrix, if there is one."""
        J = self.point.as_map()
        if directions is None:
            return J.matrix()
        turn = Matrix.of(directions, J.domain, J.domain)
        return J.after(turn.apply, turn.T.apply).matrix()


class Objective:
    """`unit` is about |f|, and keeps products in range. A `sample` stands in for chunked data."""

    def __init__(
        self,
        problem: Problem,
        x: Vector,
        unit: Any,
        has_curvature: bool = False,
        sample: Sample | None = None,
    ) -> None:
        self.problem, self.x, self.unit, self.has_curvature = problem, x, unit, has_curvature
        self._sample = sample
        self._whole = None if problem.is_chunked else _Rows(self, problem.weighted, 0)

    def _fold(self, add: Callable[[T, _Rows], T], first: T) -> T:
        if self._whole is not None:
            return add(first, self._whole)
        problem, table = self.problem, self.problem.table
        assert table is not None

        def add_chunk(total: T, chunk: Chunk) -> T:
            weighted = views.on_chunk(problem, chunk).weighted
            return add(total, _Rows(self, lambda y: table.unseen(chunk, weighted(y)), chunk.number))

        def add_block(number: Array, total: T) -> T:
            rows, weights = (array[number] for array in self._sample or ())
            weighted = views.on_rows(problem, Part.ALL, rows).weighted
            return add(total, _Rows(self, lambda y: table.by_row(weights, weighted(y)), number))

        if self._sample is not None:
            return lax.optimization_barrier(repeat(len(self._sample.rows), add_block, first))
        return lax.optimization_barrier(table.chunks.fold(add_chunk, first))

    def _sum(self, term: Callable[[_Rows], Vector]) -> Vector:
        return self._fold(lambda total, rows: total + term(rows), self.x.zeros())

    def jacobian(self) -> LinearMap:
        """If the rows are not chunked."""
        assert self._whole is not None
        return self._whole.point.as_map()

    def total(self, of_rows: Callable[[Vector], Array], count: int) -> Array:
        """So many sums, each of some function of f / unit that is zero at zero."""
        return self._fold(lambda sums, rows: sums + of_rows(rows.f), jnp.zeros(count, self.x.dtype))

    def norm(self) -> Array:
        """|f| / unit."""
        zero = jnp.zeros((), self.x.dtype)
        return self._fold(lambda total, rows: joint_norm(total, rows.f.norm()), zero)

    def gradient(self) -> Vector:
        """J^T f / unit."""
        return self._sum(lambda rows: rows.point.pull_back(rows.f))

    def product(self, v: Vector) -> Vector:
        """With J^T J; or if `has_curvature`, with the Hessian J^T J + S."""

        def term(rows: _Rows) -> Vector:
            image = rows.point.vjp(rows.point.jvp(v))
            return image + self.unit * _finite(rows.bend(v)) if self.has_curvature else image

        return self._sum(term)

    def along(self, v: Vector) -> tuple[Array, Array]:
        """The slope f^T J v / unit, and the stiffness |J v|^2 + |v^T S v|.

        Unlike products with the gradient and the Hessian, these keep a small J v through rounding.
        """

        def add(total: Array, rows: _Rows) -> Array:
            image, bend = rows.point.jvp(v), self.unit * (v @ _finite(rows.bend(v)))
            return total + jnp.stack([rows.f @ image, image @ image, bend])

        slope, *parts = self._fold(add, jnp.zeros(3, v.dtype))
        return slope, parts[0] + jnp.abs(parts[1])

    def curvature(self) -> Array:
        """S / unit, where S is the sum of each f_i times its Hessian."""

        def add(total: Array, rows: _Rows) -> Array:
            S = LinearMap(lambda v: _finite(rows.bend(v)), None, self.x, self.x)
            return total + S.matrix()

        return self._fold(add, jnp.zeros((self.x.size,) * 2, self.x.dtype))

    def column_norms(self, probes: int = TERM_PROBES) -> Vector:
        """Those of J, roughly, from so many vjps."""

        def add(k: Array, total: Vector) -> Vector:
            probe = self._sum(lambda r: r.point.vjp(r.f.noise(k + TERM_PROBES * r.number)))
            return total + abs(probe)

        return repeat(probes, add, self.x.zeros()) / (0.6 * probes)

    def is_rounding(self) -> Array:
        """Whether each row is lost among its own terms. This takes `TERM_PROBES` jvps."""

        def add(holds: Array, rows: _Rows) -> Array:
            terms, _ = rows.point.as_map().terms(self.x)
            return (
                holds & ~abs(rows.point.f).map(jnp.greater, ULPS * self.problem.eps * terms).any()
            )

        return self._fold(add, jnp.array(True))

    def slope_noise(self) -> Array:
        """What rounding in J can add to the slope along a unit vector, if J's columns are units.

        Each row adds an error of its own sign, so it is less the more evenly f is spread over them.
        This takes a pass if there are chunks.
        """
        zero = jnp.zeros((), self.x.dtype)
        peak = self._fold(lambda most, rows: jnp.maximum(most, rows.f.max_abs()), zero)
        return 4 * self.problem.eps * peak

    def gram(self, directions: Array | None = None) -> Array:
        """B^T B for B = J `directions`. Unlike a factorisation, it always has a derivative."""

        def add(total: Array, rows: _Rows) -> Array:
            image = rows.times(directions)
            return total + matmul(image.T, image)

        return self._fold(add, jnp.zeros((self.x.size,) * 2, self.x.dtype))

    def linear_model(self, directions: Array | None = None) -> tuple[Array, Array]:
        """The n by n factor R of J = Q R, or of J `directions`; and Q^T f / unit.

        R has rows of zeros if J is wide.
        """
        n = self.x.size

        def add(earlier: Array, rows: _Rows) -> Array:
            matrix = jnp.column_stack([rows.times(directions), rows.f.ravel()])
            if self._whole is None or len(matrix) < n:
                matrix = jnp.concatenate([matrix, earlier])
            return triangulate(matrix)[:n]

        both = self._fold(add, jnp.zeros((n, n + 1), self.x.dtype))
        return both[:, :-1], both[:, -1]

    def sharp_model(self) -> tuple[Array, Array, Any]:
        """As `linear_model`, with an R that may be full; and the times that J was formed.

        The sums in a QR factorisation blur each column by more, the more rows there are, which can
        hide a weak direction or fake one. So if there may be any, J is taken again along its own
        singular vectors. A weak direction is then a short column, and only blurred in proportion.
        """
        m, eps = self.problem.f.size, self.problem.eps
        if most_jacobians(self.problem) == 1:
            return *self.linear_model(), 1

        def look(last: tuple) -> tuple:
            norms, basis, _, _, count, _ = last
            R, c = self.linear_model(basis / norms[:, None])
            R = matmul(R, basis.T) * norms[None]
            norms = column_norms(R)
            norms = jnp.where(norms > 0, norms, 1)
            # An unknown without effect is known to have none, and is no reason to look again.
            singular, basis, _ = Spectrum.of(R / norms[None], c, eps)
            are_clear = jnp.sum(singular > eps * blur_of(m)) >= jnp.sum(jnp.any(R != 0, axis=0))
            return norms, basis, R, c, count + 1, ~are_clear & (count == 0)

        same = jnp.eye(self.x.size, dtype=self.x.dtype)
        first = jnp.ones_like(same[0]), same, same, same[0], np.int32(0), np.True_
        return while_loop(lambda last: last[-1], look, varying_like(first, self.x))[2:5]


def most_jacobians(problem: Problem) -> int:
    """That `Objective.sharp_model` forms."""
    return 1 if problem.f.size <= _FEW_ROWS else 2


def merit_at(problem: Problem, x: Vector) -> Array:
    if not problem.is_chunked:
        return problem.weighted(x).norm()
    return views.merit_of(views.read_all_rows(problem, x)[0])


def _finite(v: Vector) -> Vector:
    """A second derivative may well not exist where the first does, as for |x|^1.5 at 0."""
    return v.masked(v.map(jnp.isfinite))
