"""A sparse Jacobian as a core in some order, and a border of a few dense rows and columns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..elimination import eliminate
from ..maps import LinearMap, matmul
from ..vector import Operator, Vector
from .core import Core, Flat, Request, take


class Order(NamedTuple):
    """A permutation, with the border last."""

    sources: Any
    ranks: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Structure:
    """Where a Jacobian's entries were seen. They may be elsewhere now, so check each solution."""

    core: Core
    rows: Order | None  # None if they are in order already
    columns: Order | None
    border: int = field(metadata={"static": True})
    # The Krylov iterations that cost as much as a solve; None if it is never worth trying them.
    cost: Any = None

    @property
    def name(self) -> str:
        return self.core.name + (f" with a border of {self.border}" if self.border else "")

    @property
    def passes(self) -> int:
        return self.core.passes + 2 * self.border

    @property
    def T(self) -> Structure:
        return replace(self, core=self.core.T, rows=self.columns, columns=self.rows)

    def solve(
        self, A: LinearMap, b: Vector, wanted: Any, tolerance: Any, factored: Any
    ) -> tuple[Vector, Any]:
        """Read the entries of A, and solve A x = b. See `Request` and `Core` for the rest."""
        apply = _in_order(A.apply, A.domain, self.columns, self.rows)
        transpose = A.transpose and _in_order(A.transpose, A.image, self.rows, self.columns)
        request = Request(
            apply, transpose, _sorted(b, self.rows)[None], wanted, tolerance, factored
        )
        flat, factored = (self._solve_bordered if self.border else self.core.solve)(request)
        return _unsorted(flat[0], A.domain, self.columns), factored

    def _solve_bordered(self, request: Request) -> tuple[Array, Any]:
        """By the Schur complement of the core."""
        apply, transpose, b = request.apply, request.transpose, request.columns[0]
        assert transpose is not None
        size = len(b) - self.border

        def inner(product: Flat) -> Flat:
            return lambda v: product(jnp.pad(v, (0, self.border)))[:size]

        def edge(product: Flat) -> Array:
            places = jnp.arange(len(b), dtype=jnp.int32)
            return lax.map(lambda place: product((places == place).astype(b.dtype)), places[size:])

        columns, rows = edge(apply), edge(transpose)
        sides = jnp.concatenate([b[None], columns])[:, :size]
        within = request._replace(apply=inner(apply), transpose=inner(transpose), columns=sides)
        solved, factored = self.core.solve(within)
        seen = matmul(rows[:, :size], solved.T)
        last = eliminate(rows[:, size:] - seen[:, 1:], b[size:] - seen[:, 0])[0][:, 0]
        return jnp.concatenate([solved[0] - matmul(last, solved[1:]), last])[None], factored


class Analysis(NamedTuple):
    structure: Structure | None
    obstacle: str = ""  # why there is none, or why Krylov solves are likely to be better
    gram: Any = None  # for a fit's steps, if they have no `structure` that stays off the host


def _sorted(v: Vector, order: Order | None) -> Array:
    return v.ravel() if order is None else take(v.ravel(), order.sources)


def _unsorted(flat: Array, like: Vector, order: Order | None) -> Vector:
    return like.unravel(flat if order is None else take(flat, order.ranks))


def _in_order(product: Operator, like: Vector, inner: Order | None, outer: Order | None) -> Flat:
    return lambda flat: _sorted(product(_unsorted(flat, like, inner)), outer)
