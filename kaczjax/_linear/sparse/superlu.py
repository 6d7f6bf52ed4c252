"""Any sparse pattern, factored on the host by SciPy's SuperLU."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ..._callbacks import call_host
from .core import Core, Request, compress
from .worker import on_worker

_MOST_REUSES = 8  # iterations with old factors, which cost a fraction of new ones
_FINEST = 1e-11  # the least residual to ask of them


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SuperLU(Core):
    """The pattern is in compressed columns."""

    rows: Any
    starts: Any
    colours: Any
    places: Any  # of the entries, among the sums of each colour
    count: int = field(metadata={"static": True})  # of colours
    is_symmetric: bool = field(metadata={"static": True})  # nearly, and with a full diagonal
    is_transposed: bool = field(default=False, metadata={"static": True})

    name = "sparse LU"
    needs_host = True

    @property
    def passes(self) -> int:
        return self.count

    @property
    def T(self) -> SuperLU:
        return replace(self, is_transposed=not self.is_transposed)

    def blank_entries(self, dtype: Any) -> Array:
        return jnp.zeros(self.rows.shape, dtype)

    def solve(self, request: Request) -> tuple[Array, Any]:
        b, apply = request.columns, request.transpose if self.is_transposed else request.apply
        assert apply is not None
        sums = compress(apply, jnp.asarray(self.colours), self.count, b.dtype)
        entries = sums.ravel()[self.places]
        old = request.factored, request.tolerance
        if request.factored is None:
            old = entries[:0], 0
        solution, is_reused = call_host(
            functools.partial(_call_back, self.is_symmetric, self.is_transposed),
            (jax.ShapeDtypeStruct(b.shape, b.dtype), jax.ShapeDtypeStruct((), bool)),
            *(entries, self.rows, self.starts, b, request.wanted, *old),
            vmap_method="sequential",
        )
        return solution, None if request.factored is None else jnp.where(is_reused, old[0], entries)


def _call_back(
    is_symmetric: bool, is_transposed: bool, *operands: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The solutions; and whether they came from the factors of the `old` entries."""
    entries, rows, starts, b, wanted, old, tolerance = operands
    if not wanted:
        return np.zeros_like(b), True

    def matrix(values: np.ndarray) -> csc_array:
        return csc_array((values.astype(float), rows.copy(), starts.copy()), (b.shape[1],) * 2)

    @np.errstate(all="ignore")
    def work(memo: dict) -> tuple[np.ndarray, bool]:
        factors = memo.setdefault(_Factors, _Factors())
        A, sides = matrix(entries), b.astype(float)
        inverse = functools.partial(factors.solve, is_transposed=is_transposed)
        if tolerance > 0 and len(b) == 1 and factors.become(matrix(old), is_symmetric):
            enough = max(float(tolerance), _FINEST)
            if (found := _gcr(A.T if is_transposed else A, inverse, sides[0], enough)) is not None:
                return found[None].astype(b.dtype), True
        found = inverse(sides) if factors.become(A, is_symmetric) else np.nan * sides
        return found.astype(b.dtype), False

    return on_worker(work)


class _Factors:
    """Those of one matrix. Keeping them for the next call saves time, and changes no result."""

    def __init__(self) -> None:
        self.key: tuple | None = None
        self.lu: Any = None
        self.weights = np.ones(0)

    def become(self, A: csc_array, is_symmetric: bool) -> bool:
        """Factor A, unless these are its factors already. False if it is singular."""
        key = A.indptr, A.indices, A.data, is_symmetric
        if self.key is not None and all(map(np.array_equal, key, self.key)):
            return True
        # Pivots are chosen by size, so the rows' units must not count.
        sizes = np.bincount(A.indices, np.abs(A.data), A.shape[0])
        if not np.all(np.isfinite(sizes) & (sizes > np.finfo(float).tiny)):
            return False
        self.key = self.lu = None  # before the next ones need the memory
        self.weights = 1 / sizes
        scaled = csc_array((A.data * self.weights[A.indices], A.indices, A.indptr), A.shape)
        # Pivots off the diagonal would undo an ordering that was chosen for a symmetric pattern.
        is_symmetric = is_symmetric and np.abs(scaled.diagonal()).min() > 1e-3
        options = {"diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
        try:
            self.lu = splu(
                scaled,
                "MMD_AT_PLUS_A" if is_symmetric else "COLAMD",
                relax=4,
                panel_size=4,
                **(options if is_symmetric else {}),
            )
        except (RuntimeError, MemoryError):  # the first means that it is singular
            return False
        self.key = key
        return True

    def solve(self, columns: np.ndarray, is_transposed: bool) -> np.ndarray:
        if is_transposed:
            return self.weights * self.lu.solve(columns.T, "T").T
        return self.lu.solve((self.weights * columns).T).T


def _gcr(A: Any, inverse: Any, b: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Conjugate residuals. Unlike SciPy's GMRES, this quits as soon as its pace is too slow."""
    unit = np.abs(b).max()
    x, residual = np.zeros_like(b), b / unit
    start, earlier = np.linalg.norm(residual), []  # type: ignore[var-annotated]
    for number in range(_MOST_REUSES):
        step = inverse(residual)
        image = A @ step
        for old_step, old_image in earlier:
            overlap = image @ old_image
            step, image = step - overlap * old_step, image - overlap * old_image
        length = np.linalg.norm(image)
        step, image = step / length, image / length
        earlier.append((step, image))
        weight = residual @ image
        x, residual = x + weight * step, residual - weight * image
        left = np.linalg.norm(residual) / start
        if left <= tolerance:
            return unit * x
        if not left <= tolerance ** (number / _MOST_REUSES):
            break
    return None
