"""Gaussian elimination with partial pivoting, for a narrow band."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._shards import varying_like
from ..vector import usable_unit
from .core import Core, Request, compress_in_turn


@jax.tree_util.register_static
@dataclass(frozen=True)
class Band(Core):
    lower: int  # diagonals below the main one; at least 1, as is `upper`
    upper: int

    @property
    def name(self) -> str:
        return "tridiagonal" if self.passes == 3 else f"band of {self.passes}"

    @property
    def passes(self) -> int:
        return self.lower + 1 + self.upper

    @property
    def T(self) -> Band:
        return Band(self.upper, self.lower)

    def solve(self, request: Request) -> tuple[Array, None]:
        width, b = self.passes, request.columns
        sums = compress_in_turn(request, width)
        offsets = np.arange(-self.lower, self.upper + 1, dtype=np.int32) % width
        colours = lax.rem(
            offsets[:, None] + jnp.arange(b.shape[1], dtype=jnp.int32)[None], jnp.int32(width)
        )
        diagonals = jnp.take_along_axis(sums, colours, axis=0, mode="promise_in_bounds")
        # Pivots are chosen by size, so the rows' units must not count.
        units = usable_unit(jnp.abs(sums).max(axis=0))
        if width == 3:
            below, main, above = (diagonals[k] / units for k in range(3))
            return lax.linalg.tridiagonal_solve(below, main, above, (b / units[None]).T).T, None
        rows = (jnp.concatenate([diagonals, b]) / units[None]).T
        return _substitute(_triangulate(rows, self.lower, width), width).T, None


def _triangulate(rows: Array, lower: int, width: int) -> Array:
    """From rows of a band and then right-hand sides, those of a triangle with a unit diagonal.

    Each step has a window of the rows that reach its column.
    """

    def shifted(rows: Array) -> Array:
        """From rows without their first entry, those for the next column."""
        band, sides = jnp.split(rows, [width - 1], axis=1)
        return jnp.concatenate([band, jnp.zeros((len(rows), 1), rows.dtype), sides], axis=1)

    def eliminate(waiting: Array, newcomer: Array) -> tuple[Array, Array]:
        window = jnp.concatenate([waiting, newcomer[None]])
        place, pivot = jnp.int32(0), window[0]
        for i in range(1, lower + 1):
            is_larger = jnp.abs(window[i, 0]) > jnp.abs(pivot[0])
            place, pivot = jnp.where(is_larger, i, place), jnp.where(is_larger, window[i], pivot)
        is_swapped = np.arange(1, lower + 1, dtype=np.int32) == place
        rest, reduced = jnp.where(is_swapped[:, None], window[:1], window[1:]), pivot[1:] / pivot[0]
        return shifted(rest[:, 1:] - rest[:, :1] * reduced[None]), reduced

    # The first rows begin left of the matrix, with zeros.
    first = [
        jnp.append(jnp.roll(rows[i, :width], i - lower), rows[i, width:]) for i in range(lower)
    ]
    return lax.scan(eliminate, jnp.stack(first), jnp.pad(rows[lower:], ((0, lower), (0, 0))))[1]


def _substitute(rows: Array, width: int) -> Array:
    def solve_row(later: Array, row: Array) -> tuple[Array, Array]:
        unknowns = row[width - 1 :] - (row[: width - 1, None] * later).sum(axis=0)
        return jnp.concatenate([unknowns[None], later[:-1]]), unknowns

    beyond = jnp.zeros((width - 1, rows.shape[1] - width + 1), rows.dtype)
    return lax.scan(solve_row, varying_like(beyond, rows), rows, reverse=True)[1]
