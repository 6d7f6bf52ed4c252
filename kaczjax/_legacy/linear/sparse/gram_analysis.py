"""Plan the factors of J^T J from the pattern of J: which blocks to eliminate, and in what order."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import spilu

from ...._linear.sparse.analysis import MOST_ENTRIES, analyse, colours_of
from ...._linear.sparse.fill import front_sizes
from ...._linear.sparse.structure import Analysis
from .gram import Gram
from .schur import Schur, Side, in_blocks

_LARGEST_BLOCK = 16
_LEAST_ELIMINATED = 2 / 3  # of the unknowns; otherwise a good order does as well
_ROUNDS = 4
_HASHES = 3
_DENSE = 0.1  # a share of the entries of S, from which its factors would be full anyway
_HUB = 10  # times the root of the order: a degree that would make ordering take quadratic time


def analyse_fit(pattern: csr_array, may_differentiate: bool) -> Analysis:
    """Blocks and bands are solved with the Hessian itself, as a derivative always is."""
    if (np.diff(pattern.indptr).astype(float) ** 2).sum() > 16 * MOST_ENTRIES:
        return Analysis(None, "some equations have so many unknowns that J^T J is dense")
    pattern = pattern.sorted_indices()
    graph = csr_array(pattern.T @ pattern + eye_array(pattern.shape[1], dtype=bool))
    structure, _, _ = analyse(graph, may_border=True, may_call_host=may_differentiate)
    if structure is not None and not structure.core.needs_host:
        return Analysis(structure)
    if (gram := _plan(pattern, graph)) is None:
        return Analysis(None, "the factors of J^T J would need many gigabytes")
    return Analysis(structure, gram=gram)


def _plan(pattern: csr_array, graph: csr_array) -> Gram | None:
    """`graph` is the pattern of J^T J, with a diagonal. None if the factors would not fit."""
    (m, n), by_column = pattern.shape, pattern.tocsc()
    colours = colours_of(by_column.indices, by_column.indptr, m).astype(np.int32)
    if (colours.max() + 1) * m > MOST_ENTRIES:
        return None
    schur, size, terms = None, 1, 0.0
    labels = _independent_blocks(graph, np.diff(by_column.indptr) > 0)
    if _LEAST_ELIMINATED <= np.mean(labels >= 0) < 1:
        A, B = _sides(pattern, graph, labels)
        E, size = B.pattern.T @ A.pattern, A.size
        terms = (E.sum(axis=1).astype(float) ** 2).sum() / 2
        if terms > MOST_ENTRIES:
            return None
        schur, graph = Schur.of(A, B), csr_array(A.pattern.T @ A.pattern + E.T @ E)

    order = graph.shape[0]
    is_dense, is_hub = graph.nnz > _DENSE * order**2, np.diff(graph.indptr) > _HUB * order**0.5
    rest = graph[~is_hub][:, ~is_hub]
    fronts = np.array([order]) if is_dense else np.append(front_sizes(rest), is_hub.sum())
    fronts, entries = size * fronts.astype(float), size**2 * graph.nnz
    if max((fronts**2).sum(), entries) > MOST_ENTRIES:
        return None
    # The times are rough. Being wrong by some factor loses at most that factor.
    nanoseconds = 1e6 + 40 * pattern.nnz + 20 * size * terms + 0.03 * (fronts**3).sum()
    ranks = None
    if not is_dense:
        nanoseconds += 150 * entries + 2 * (fronts**3).sum()
        ranks = np.empty(order, int)
        ranks[~is_hub], ranks[is_hub] = _minimum_degree(rest), np.arange(rest.shape[0], order)
        ranks = (size * ranks[:, None] + np.arange(size)).ravel().astype(np.int32)
    iteration = 5e4 + 15 * pattern.nnz + 20 * n
    return Gram(pattern, colours, schur, ranks, cost=int(min(nanoseconds / iteration, 2**29)))


def _independent_blocks(graph: csr_array, is_used: np.ndarray) -> np.ndarray:
    """For each unknown the number of its block, or -1. No equation has two blocks.

    A block is a few unknowns with the same neighbours. Those with the fewest are taken first.
    """
    rng, degrees = np.random.default_rng(0), np.diff(graph.indptr)
    hashes = graph @ rng.integers(2**62, size=len(degrees))
    _, groups, sizes = np.unique(hashes, return_inverse=True, return_counts=True)
    is_open, is_taken = is_used & (sizes[groups] <= _LARGEST_BLOCK), np.zeros(len(degrees), bool)
    rank = degrees + groups / len(sizes)
    for _ in range(_ROUNDS):
        ranks = np.where(is_open, rank, np.inf)
        is_taken |= is_open & (rank == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1]))
        is_open &= ~(graph @ is_taken)
    labels = np.full(len(degrees), -1)
    # In the order of the unknowns, which keeps neighbours near each other in memory.
    firsts = np.unique(groups, return_index=True)[1][groups]
    labels[is_taken] = np.unique(firsts[is_taken], return_inverse=True)[1]
    return labels


def _sides(pattern: csr_array, graph: csr_array, labels: np.ndarray) -> tuple[Side, Side]:
    """The kept unknowns and the others, both in blocks.

    Those of one camera meet nearly the same points. So if each point gets a random mark, the
    highest that they meet is likely to be the same too.
    """
    kept, others = np.flatnonzero(labels < 0), np.flatnonzero(labels >= 0)
    links, labels = graph[kept][:, others], labels[others]
    marks = np.random.default_rng(0).random((_HASHES, labels.max() + 1))[:, labels]
    highest = [csr_array(links * mark[None]).max(axis=1).toarray().ravel() for mark in marks]
    _, groups, counts = np.unique(highest, axis=1, return_inverse=True, return_counts=True)
    size = int(np.bincount(np.minimum(counts[groups.ravel()], _LARGEST_BLOCK)).argmax())
    width = int(np.bincount(labels).max())
    A = Side.of(pattern, kept, in_blocks(groups.ravel(), size), size)
    return A, Side.of(pattern, others, in_blocks(labels, width), width)


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """The rank of each vertex. SciPy gives this order only with factors, so ask for empty ones."""
    dominant = csc_array(graph + diags_array(np.diff(graph.indptr) + 1.0))
    return spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
