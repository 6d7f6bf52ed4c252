"""Any sparse pattern, factored on the host by SciPy's SuperLU."""

from __future__ import annotations

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from .core import Core, Request, compress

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

    def solve(self, request: Request) -> Array:
        b, apply = request.columns, request.transpose if self.is_transposed else request.apply
        assert apply is not None
        entries = compress(apply, jnp.asarray(self.colours), self.count, b.dtype).ravel()[
            self.places
        ]
        operands = (entries, self.rows, self.starts, b, request.wanted, request.tolerance)
        return jax.pure_callback(
            functools.partial(_call_back, self.is_symmetric, self.is_transposed),
            jax.ShapeDtypeStruct(b.shape, b.dtype),
            *operands,
            vmap_method="sequential",
        )


class _Factors:
    """The latest factorisation. It is only ever a guess, so any solve may find and use it."""

    def __init__(self) -> None:
        self.matrix: csc_array | None = None
        self.lu: Any = None
        self.weights = np.ones(0)

    def solve(
        self, A: csc_array, b: np.ndarray, tolerance: float, is_symmetric: bool, is_transposed: bool
    ) -> np.ndarray:
        def inverse(columns: np.ndarray) -> np.ndarray:
            if is_transposed:
                return self.weights * self.lu.solve(columns.T, "T").T
            return self.lu.solve((self.weights * columns).T).T

        old = self.matrix
        if (
            old is not None
            and np.array_equal(old.indptr, A.indptr)
            and np.array_equal(old.indices, A.indices)
        ):
            if np.array_equal(old.data, A.data):
                return inverse(b)
            if tolerance > 0 and len(b) == 1:
                found = _gcr(A.T if is_transposed else A, inverse, b[0], max(tolerance, _FINEST))
                if found is not None:
                    return found[None]
        return inverse(b) if self._factor(A, is_symmetric) else np.full_like(b, np.nan)

    def _factor(self, A: csc_array, is_symmetric: bool) -> bool:
        self.matrix = self.lu = None  # before the next one needs the memory
        # Pivots are chosen by size, so the rows' units must not count.
        sizes = np.bincount(A.indices, np.abs(A.data), A.shape[0])
        if not np.all(np.isfinite(sizes) & (sizes > np.finfo(float).tiny)):
            return False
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
        self.matrix = A
        return True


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


# SciPy frees SuperLU's memory only on the thread that took it, and XLA calls from any.
_worker = ThreadPoolExecutor(1, "kaczjax-superlu")
_latest = _Factors()


def _call_back(is_symmetric: bool, is_transposed: bool, *operands: Any) -> np.ndarray:
    entries, rows, starts, b, wanted, tolerance = map(np.asarray, operands)
    if not wanted:
        return np.zeros_like(b)

    @np.errstate(all="ignore")
    def work() -> np.ndarray:
        A = csc_array((entries.astype(float), rows.copy(), starts.copy()), (b.shape[1],) * 2)
        found = _latest.solve(A, b.astype(float), float(tolerance), is_symmetric, is_transposed)
        return found.astype(b.dtype)

    return _worker.submit(work).result()
