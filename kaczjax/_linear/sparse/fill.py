"""Estimate what a sparse factorisation will cost, without starting one."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components, dijkstra

_LOW_DEGREE = 8


def front_sizes(graph: csr_array) -> np.ndarray:
    """For each connected part, the order of the largest dense matrix that elimination will meet.

    That is about the size of a cut through its middle: the root of n on a surface, n^(2/3) in a
    solid, and a share of n in a random graph. Trees have wide levels too, so they go first.
    """
    graph = _without_thin_parts(graph)
    if not graph.shape[0]:
        return np.zeros(1)
    count, parts = connected_components(graph, directed=False)
    starts = np.unique(parts, return_index=True)[1]
    for _ in range(2):  # the second search is from the rim
        levels = dijkstra(graph, indices=starts, unweighted=True, min_only=True).astype(int)
        starts = np.lexsort((levels, parts))[np.cumsum(np.bincount(parts)) - 1]
    widths = csr_array((np.ones(len(parts)), (parts, levels)), (count, levels.max() + 1))
    return widths.max(axis=1).toarray().ravel()


def _without_thin_parts(graph: csr_array) -> csr_array:
    """Eliminate vertices of low degree, many at a time, while that leaves fewer edges."""
    rng = np.random.default_rng(0)
    while size := graph.shape[0]:
        graph = csr_array(graph + eye_array(size, dtype=bool))
        rank = np.diff(graph.indptr) + rng.random(size)
        is_lowest = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        is_taken = is_lowest & (rank < max(_LOW_DEGREE, np.median(rank)))
        kept = graph[~is_taken]
        links = kept[:, is_taken]
        smaller = kept[:, ~is_taken] + links @ links.T
        if smaller.nnz >= graph.nnz or is_taken.sum() < size / 100:
            break
        graph = smaller
    return graph
