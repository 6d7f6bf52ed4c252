"""What `Structure` asks of the solver for a Jacobian's sparse part."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Flat = Callable[[Array], Array]


class Request(NamedTuple):
    """Solve A X = `columns`.T, for an A that is known by its products with flat arrays."""

    apply: Flat
    transpose: Flat | None
    columns: Array
    wanted: Any  # if not, any answer will do
    tolerance: Any  # the relative residual that will do; zero asks for a fresh factorisation
    factored: Any = None  # the entries of an earlier A, whose factors may serve as a preconditioner


class Core(abc.ABC):
    needs_host: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    @abc.abstractmethod
    def passes(self) -> int:
        """The products that show all of A."""

    @property
    @abc.abstractmethod
    def T(self) -> Core: ...

    def blank_entries(self, dtype: Any) -> Array | None:
        """The first `Request.factored`; None if old factors are of no use."""
        return None

    @abc.abstractmethod
    def solve(self, request: Request) -> tuple[Array, Any]:
        """One solution for each of the columns, and the next `Request.factored`.

        The solutions need not be finite if A is singular.
        """


def take(flat: Array, indices: Any) -> Array:
    return flat.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def compress(apply: Flat, colours: Array, count: int, dtype: Any) -> Array:
    """For each colour, the sum of A's columns. No row may have two entries of one colour."""
    if count == 1:
        return apply(jnp.ones(colours.shape, dtype))[None]
    palette = np.arange(count, dtype=colours.dtype)
    return lax.map(lambda colour: apply((colours == colour).astype(dtype)), palette)


def compress_in_turn(request: Request, count: int) -> Array:
    """`compress`, for a matrix in which a row's entries lie within `count` columns."""
    positions = jnp.arange(request.columns.shape[1], dtype=jnp.int32)
    colours = lax.rem(positions, jnp.int32(count))
    return compress(request.apply, colours, count, request.columns.dtype)
