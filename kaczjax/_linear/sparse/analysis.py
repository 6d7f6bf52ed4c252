"""Choose how to solve with a pattern: as blocks, as a band, by sparse LU, or not directly."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .band import Band
from .blocks import Blocks
from .core import Core
from .fill import front_sizes
from .matching import matched_rows
from .structure import Analysis, Order, Structure
from .superlu import SuperLU

_LARGEST_BLOCK = 32
_WIDEST_BAND = 33
_WIDEST_BORDER = 32
MOST_ENTRIES = 2**26  # that one array of a solve may have
_SMALL_FRONT = 400  # any pattern with a front of this order is factored in a moment


class _Part(NamedTuple):
    """Some rows and as many columns of the pattern, in some order."""

    matrix: csr_array
    rows: np.ndarray
    columns: np.ndarray

    def taken(self, rows: np.ndarray, columns: np.ndarray) -> _Part:
        return _Part(self.matrix[rows][:, columns], self.rows[rows], self.columns[columns])


def analyse(pattern: csr_array, may_border: bool, may_call_host: bool = True) -> Analysis:
    n = pattern.shape[0]
    whole = _Part(pattern, np.arange(n), np.arange(n))
    part = _without_border(whole) if may_border else whole
    core: Core | None = _blocks(part.matrix)
    if core is None and part is not whole:
        # A core may leave a mean or a phase free. Taking one more unknown out fixes it.
        part = part.taken(*[np.arange(1, len(part.rows))] * 2)
    band = None if core else _band(part.matrix)
    if core is None and band != Band(1, 1):
        matched = _with_full_diagonal(part)
        if matched is None:
            return Analysis(None, "its Jacobian is singular, whatever its entries are")
        graph = csr_array(matched.matrix + matched.matrix.T)
        narrow = matched.taken(*[reverse_cuthill_mckee(graph, symmetric_mode=True)] * 2)
        other = _blocks(narrow.matrix) or _band(narrow.matrix)
        if other and (band is None or other.passes < band.passes):
            part, core = narrow, other
        elif band is None:
            return _general(matched, graph, n) if may_call_host else Analysis(None)
    core = core or band
    assert core is not None
    nanoseconds = 10 * n * core.passes**1.7
    return Analysis(_structure(core, part, n, nanoseconds))


def _structure(core: Core, part: _Part, n: int, nanoseconds: float) -> Structure:
    """The times are rough. Being wrong by some factor loses at most that factor."""
    border, iteration = n - len(part.rows), 10 * n + 4 * part.matrix.nnz
    iterations = min(2 + nanoseconds / iteration + 3 * border, 2**29)
    is_division = core == Blocks(1) and not border  # which no iteration can beat
    cost = None if is_division else np.int32(iterations)
    return Structure(core, _order(part.rows, n), _order(part.columns, n), border, cost)


def _order(first: np.ndarray, n: int) -> Order | None:
    sources = np.append(first, np.setdiff1d(np.arange(n), first, assume_unique=True))
    if np.array_equal(sources, np.arange(n)):
        return None
    return Order(sources.astype(np.int32), np.argsort(sources).astype(np.int32))


def _without_border(whole: _Part) -> _Part:
    matrix, n = whole.matrix, len(whole.rows)
    counts = np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=n)
    rows, columns = (np.flatnonzero(count > max(_WIDEST_BAND, n**0.5)) for count in counts)
    width = max(len(rows), len(columns))
    if not 0 < width <= _WIDEST_BORDER or width * n > MOST_ENTRIES:
        return whole

    def rest(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.delete(np.arange(n), np.append(own, np.setdiff1d(others, own))[:width])

    return whole.taken(rest(rows, columns), rest(columns, rows))


def _blocks(matrix: csr_array) -> Blocks | None:
    n, (rows, columns) = matrix.shape[0], matrix.nonzero()
    reach = int(np.abs(rows - columns).max(initial=0))
    for size in range(reach + 1, min(2 * reach + 2, _LARGEST_BLOCK) + 1):
        if n % size == 0 and np.array_equal(rows // size, columns // size):
            return Blocks(size) if n * size <= MOST_ENTRIES else None
    return None


def _band(matrix: csr_array) -> Band | None:
    n, offsets = matrix.shape[0], np.subtract(*matrix.nonzero())
    band = Band(int(offsets.max(initial=1)), -int(offsets.min(initial=-1)))
    return band if band.passes <= min(_WIDEST_BAND, n, MOST_ENTRIES // n) else None


def _with_full_diagonal(part: _Part) -> _Part | None:
    """Equation i need not be the one for unknown i."""
    if part.matrix.diagonal().all():
        return part
    rows = matched_rows(part.matrix)
    return None if rows is None else part.taken(rows, np.arange(len(rows)))


def _general(part: _Part, graph: csr_array, n: int) -> Analysis:
    fronts, entries = front_sizes(graph), part.matrix.nnz
    fill, longest = (fronts**2).sum(), np.diff(part.matrix.indptr).max()
    if max(fill, entries, longest * n) > MOST_ENTRIES:
        return Analysis(None, "its Jacobian's factors would need many gigabytes")
    matrix = part.matrix.tocsc()
    colours = colours_of(matrix.indices, matrix.indptr, matrix.shape[0])
    if (colours.max() + 1) * n > MOST_ENTRIES:  # each colour takes a product, and all are kept
        return Analysis(None, "reading its Jacobian would need many gigabytes")
    places = np.repeat(colours, np.diff(matrix.indptr)) * len(colours) + matrix.indices
    rows, starts, colours, places = (
        array.astype(np.int32) for array in (matrix.indices, matrix.indptr, colours, places)
    )
    is_symmetric = bool(graph.nnz < 1.2 * entries)
    core = SuperLU(rows, starts, colours, places, int(colours.max()) + 1, is_symmetric)
    structure = _structure(core, part, n, 100 * entries + 3 * (fronts**3).sum())
    fills_in = fill > max(1.5 * entries, _SMALL_FRONT**2)
    return Analysis(structure, "its Jacobian's factors would fill in" if fills_in else "")


def colours_of(rows: np.ndarray, starts: np.ndarray, height: int) -> np.ndarray:
    """Give each column the first colour that none of its rows has seen. Sets are bits."""
    seen, colours, all_rows = [0] * height, [], rows.tolist()
    for start, end in itertools.pairwise(starts.tolist()):
        own, taken = all_rows[start:end], 0
        for row in own:
            taken |= seen[row]
        free = ~taken & (taken + 1)
        for row in own:
            seen[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)
