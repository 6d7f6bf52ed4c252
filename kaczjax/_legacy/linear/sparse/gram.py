"""Solve (J^T J + shift I) d = b on the host, for a sparse J of any shape."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jax import Array
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from ...._callbacks import call_host
from ...._control import cond
from ...._linear.maps import LinearMap
from ...._linear.sparse.core import compress, take
from ...._linear.sparse.worker import on_worker
from ...._linear.vector import Vector, usable_unit
from .schur import Inverse, Schur


@dataclass(frozen=True, eq=False)
class Gram:
    """Where the entries of J were seen. They may be elsewhere now, so it only preconditions."""

    pattern: csr_array
    colours: np.ndarray  # of the columns
    schur: Schur | None
    ranks: np.ndarray | None  # an order that causes little fill; None if what is left is dense
    cost: int  # of a factorisation, in products with J^T J

    @property
    def name(self) -> str:
        return "sparse LU" if self.schur is None else "Schur complement"

    @property
    def passes(self) -> int:
        return int(self.colours.max()) + 1

    def entries(self, J: LinearMap) -> Array:
        def apply(flat: Array) -> Array:
            return J.apply(J.domain.unravel(flat)).ravel()

        sums = compress(apply, jax.numpy.asarray(self.colours), self.passes, J.domain.dtype)
        rows, columns = self.pattern.nonzero()
        return take(sums.ravel(), self.colours[columns] * np.int32(J.image.size) + rows)

    def column_norms(self, entries: Array) -> Array:
        unit = usable_unit(abs(entries).max())
        squares = jax.ops.segment_sum(
            (entries / unit) ** 2, self.pattern.indices, len(self.colours)
        )
        return unit * squares**0.5

    def scaled(self, entries: Array, sizes: Vector) -> Array:
        return entries * take(sizes.ravel(), self.pattern.indices)

    def solve(self, entries: Array, shift: Array, b: Vector, wanted: Any) -> Vector:
        """b itself, unless the solution is `wanted` and the matrix can be factored.

        The host remembers factors by a hash of their entries, which are sent only if it has none.
        """
        flat, name = b.ravel(), _hash(entries)
        kinds = jax.ShapeDtypeStruct(flat.shape, flat.dtype), jax.ShapeDtypeStruct((), bool)

        def ask(side: Array, wanted: Any, *sent: Array) -> tuple[Array, ...]:
            operands = name, shift, side, wanted, *sent
            return call_host(self._call_back, kinds, *operands, vmap_method="broadcast_all")

        found, is_missing = ask(flat, wanted)
        return b.unravel(
            cond(is_missing, lambda: ask(found, is_missing, entries)[0], lambda: found)
        )

    def _call_back(self, *operands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        name, shift, b, wanted, *sent = operands

        @np.errstate(all="ignore")
        def work(memo: dict) -> tuple[np.ndarray, np.ndarray]:
            if memo.get("owner") != (self, wanted.shape):
                memo.clear()
                memo["owner"] = self, wanted.shape
            solution, is_missing = b.astype(float), np.zeros_like(wanted)
            for member in filter(wanted.__getitem__, np.ndindex(wanted.shape)):
                key = name[member].tobytes(), shift[member].tobytes()
                if sent:
                    memo.pop(member, None)  # before the next factors need the memory
                    memo[member] = key, self._inverse(sent[0][member], shift[member])
                if member in memo and memo[member][0] == key:
                    solution[member] = memo[member][1](solution[member])
                else:
                    is_missing[member] = True
            return solution, is_missing

        return on_worker(work)

    def _inverse(self, entries: np.ndarray, shift: np.ndarray) -> Inverse:
        factor = functools.partial(_factor, ranks=self.ranks, shift=float(shift))
        try:
            if self.schur is not None:
                return self.schur.inverse(entries, float(shift), factor)
            pattern = self.pattern
            J = csr_array((entries.astype(float), pattern.indices, pattern.indptr), pattern.shape)
            return factor(J.T @ J)
        except (np.linalg.LinAlgError, RuntimeError, MemoryError):  # the second is SuperLU's
            return lambda b: b


def _hash(entries: Array) -> Array:
    """64 bits. Sums of integers are exact, so a change goes unseen only by rare chance."""
    words = jax.lax.bitcast_convert_type(entries, np.uint32).ravel()
    mixed = (words ^ (words >> 15)) * (2 * jax.lax.iota(np.uint32, len(words)) + 1)
    return jax.numpy.stack(
        [mixed.sum(dtype=np.uint32), (mixed ^ (mixed >> 13)).sum(dtype=np.uint32)]
    )


def _factor(S: Any, ranks: np.ndarray | None, shift: float) -> Inverse:
    """Rounding can leave S + shift I short of definite, which LU survives. It needs no pivots."""
    if ranks is None:
        lu, pivots, _ = scipy.linalg.lapack.dgetrf(S.toarray() + shift * np.eye(S.shape[0]))
        return functools.partial(scipy.linalg.lu_solve, (lu, pivots), check_finite=False)
    order, S = np.argsort(ranks), csc_array(S) + shift * eye_array(len(ranks), format="csc")
    matrix = csc_array((S.data, ranks[S.indices], S.indptr), S.shape)[:, order]
    options = {"SymmetricMode": True, "Equil": False}
    factors = splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=2, options=options)
    return lambda b: factors.solve(b[order])[ranks]
