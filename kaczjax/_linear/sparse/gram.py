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

from ..._callbacks import call_host
from ..maps import LinearMap
from ..vector import Vector, usable_unit
from .core import compress, take
from .schur import Inverse, Schur
from .worker import on_worker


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
        """b itself, unless the solution is `wanted` and the matrix can be factored."""
        flat = b.ravel()
        kind, operands = (
            jax.ShapeDtypeStruct(flat.shape, flat.dtype),
            (entries, shift, flat, wanted),
        )
        (solution,) = call_host(self._call_back, (kind,), *operands, vmap_method="broadcast_all")
        return b.unravel(solution)

    def _call_back(
        self, entries: np.ndarray, shift: np.ndarray, b: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray]:
        @np.errstate(all="ignore")
        def work(memo: dict) -> tuple[np.ndarray]:
            if memo.get("owner") != (self, wanted.shape):
                memo.clear()
                memo["owner"] = self, wanted.shape
            solution = b.astype(float)
            for member in filter(wanted.__getitem__, np.ndindex(wanted.shape)):
                key = entries[member], shift[member]
                if member not in memo or not all(map(np.array_equal, key, memo[member][0])):
                    memo.pop(member, None)  # before the next factors need the memory
                    memo[member] = tuple(map(np.copy, key)), self._inverse(*key)
                solution[member] = memo[member][1](solution[member])
            return (solution,)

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
