"""A linear map, known by its products or by its entries. Every solver works on one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._control import repeat
from .._shards import varying_like
from .._transforms import select
from .vector import Operator, Vector, sum_along

TERM_PROBES = 7  # a prime, since stencils repeat at powers of two and ten
_FEW_ENTRIES = 2**20


class Scaling(NamedTuple):
    """Positive weights. The scaled map is diag(rows) A diag(columns)."""

    rows: Any  # a vector, or one number for all
    columns: Any

    @property
    def T(self) -> Scaling:
        return Scaling(self.columns, self.rows)


@dataclass(frozen=True)
class LinearMap:
    """A map from vectors like `domain` to vectors like `image`."""

    apply: Operator
    transpose: Operator | None
    domain: Vector
    image: Vector
    preconditioner: Operator | None = None  # an approximate inverse
    # True if only `transpose` is exact, so the entries must come from it; False if only `apply` is.
    by_rows: bool | None = None
    longest: int = 0  # of the vectors inside a product, if that is longer than either side

    @property
    def T(self) -> LinearMap:
        assert self.transpose is not None
        inverse = self.preconditioner and transposed(self.preconditioner, self.image)
        by_rows = None if self.by_rows is None else not self.by_rows
        return LinearMap(
            self.transpose, self.apply, self.image, self.domain, inverse, by_rows, self.longest
        )

    @property
    def is_square(self) -> bool:
        return self.domain.size == self.image.size

    @property
    def _is_read_by_rows(self) -> bool:
        is_wide = self.transpose is not None and self.image.size < self.domain.size
        return is_wide if self.by_rows is None else self.by_rows

    @property
    def matrix_passes(self) -> int:
        return self.image.size if self._is_read_by_rows else self.domain.size

    def matrix(self) -> Array:
        """From the short side, if it has a product."""
        if self._is_read_by_rows:
            return self.T.matrix().T
        (m, n), dtype = (self.image.size, self.domain.size), self.domain.dtype

        def column(unit: Array) -> Array:
            return self.apply(self.domain.unravel(unit)).ravel()

        # Products taken together may hold no more than the result does.
        if n * max(n, self.longest) <= max(m * n, _FEW_ENTRIES):
            return jax.vmap(column, out_axes=1)(jnp.eye(n, dtype=dtype))
        places = jnp.arange(n, dtype=jnp.int32)
        return lax.map(lambda k: column((places == k).astype(dtype)), places).T

    def scaled(self, scaling: Scaling) -> LinearMap:
        (rows, columns), transpose, inverse = scaling, self.transpose, self.preconditioner
        return replace(
            self,
            apply=lambda v: rows * self.apply(columns * v),
            transpose=transpose and (lambda u: columns * transpose(rows * u)),
            preconditioner=inverse and (lambda u: inverse(u / rows) / columns),
        )

    def finite_if(self, condition: ArrayLike) -> LinearMap:
        """With zeros for the entries of a product that are not finite, as for sqrt at 0."""

        def cleaned(product: Operator) -> Operator:
            return lambda v: select(condition, (image := product(v)).finite_part(), image)

        transpose = self.transpose and cleaned(self.transpose)
        return replace(self, apply=cleaned(self.apply), transpose=transpose)

    def __truediv__(self, unit: Array) -> LinearMap:
        transpose, inverse = self.transpose, self.preconditioner
        return replace(
            self,
            apply=lambda v: self.apply(v) / unit,
            transpose=transpose and (lambda u: transpose(u / unit)),
            preconditioner=inverse and (lambda u: inverse(u * unit)),
        )

    def shifted(self, shift: Array) -> LinearMap:
        """A + shift I."""
        transpose = self.transpose
        return replace(
            self,
            apply=lambda v: self.apply(v) + shift * v,
            transpose=transpose and (lambda u: transpose(u) + shift * u),
        )

    def formed(self) -> Matrix:
        return Matrix.of(self.matrix(), self.domain, self.image)

    def after(self, first: Operator, first_transposed: Operator) -> LinearMap:
        """The map v -> A first(v), for a `first` from the domain to itself."""
        transpose = self.transpose
        return replace(
            self,
            apply=lambda v: self.apply(first(v)),
            transpose=transpose and (lambda u: first_transposed(transpose(u))),
            preconditioner=None,
        )

    def terms(self, v: Vector, wanted: Any = True, after: Any = None) -> tuple[Vector, Any]:
        """About |A| |v|, the size of the terms that each row of A v adds up; and the passes.

        Each product takes every seventh column, with random signs and sizes. So the terms of a
        band never cancel, and others rarely do. The result is never too large.
        XLA makes it wait for `after`, a vector like the image, which saves a kernel too.
        """
        count = select(wanted, np.int32(min(TERM_PROBES, self.domain.size)), np.int32(0))

        def add(k: Array, total: Vector) -> Vector:
            return select(k > 0, total, total.zeros()) + abs(
                self.apply(v * comb(v, k, TERM_PROBES))
            )

        return repeat(count, add, after or self.image.zeros().after(count)), count


@dataclass(frozen=True)
class Matrix(LinearMap):
    """A map whose entries are known, so that nothing is estimated and nothing costs a pass."""

    entries: Array = None  # type: ignore[assignment]

    @staticmethod
    def of(entries: Array, domain: Vector, image: Vector) -> Matrix:
        return Matrix(
            lambda v: image.unravel(product(entries, v.ravel())),
            lambda u: domain.unravel(product(entries.T, u.ravel())),
            domain,
            image,
            entries=entries,
        )

    @property
    def T(self) -> Matrix:
        return Matrix.of(self.entries.T, self.image, self.domain)

    @property
    def matrix_passes(self) -> int:
        return 0

    def matrix(self) -> Array:
        return self.entries

    def scaled(self, scaling: Scaling) -> Matrix:
        entries = scaling.rows.ravel()[:, None] * (self.entries * scaling.columns.ravel()[None])
        return Matrix.of(entries, self.domain, self.image)

    def shifted(self, shift: Array) -> Matrix:
        entries = self.entries + shift * jnp.eye(self.domain.size, dtype=self.entries.dtype)
        return Matrix.of(entries, self.domain, self.image)

    def terms(self, v: Vector, wanted: Any = True, after: Any = None) -> tuple[Vector, Array]:
        return self.image.unravel(product(jnp.abs(self.entries), jnp.abs(v.ravel()))), jnp.int32(0)


def product(matrix: Array, vector: Array) -> Array:
    """Unlike a dot, this fuses with its neighbours, which compiles faster."""
    return sum_along(matrix * vector[None], axis=1)


def matmul(*factors: Array) -> Array:
    """In full precision. By default a GPU may round the factors to 10 bits."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def transposed(operator: Operator, domain: Vector) -> Operator:
    return lambda u: jax.linear_transpose(operator, domain)(varying_like(u, domain))[0]


@functools.partial(jax.jit, static_argnums=2)
def comb(like: Vector, k: Array, period: int) -> Vector:
    """`Vector.noise` at the positions equal to k modulo `period`, and zeros elsewhere."""

    def entry(position: Array, noise: Array) -> Array:
        return jnp.where(lax.rem(position, jnp.int32(period)) == 0, noise, 0)

    # XLA would store whatever does not seem to depend on k.
    return like.positions(-k).map(entry, like.noise(lax.min(k, jnp.int32(0))))


def squared_row_norms(jvp: Callable[[Vector], Vector], x: Vector, f: Vector, probes: int) -> Vector:
    """The squared 2-norms of the Jacobian's rows, from `probes` jvps and in O(m + n) memory.

    The result is exact for a row whose entries fall in different probes, so for any row if
    `probes` >= n, and unbiased otherwise.
    """

    def add(k: Array, total: Vector) -> Vector:
        column = jvp(comb(x, k, probes).map(jnp.sign))
        return total + column * column

    return repeat(min(probes, x.size), add, f.zeros())
