"""Give each unknown an equation that holds it, in any order of the two."""

from __future__ import annotations

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import maximum_flow, reverse_cuthill_mckee


def matched_rows(pattern: csr_array) -> np.ndarray | None:
    """The order of rows that fills the diagonal; None if there is none.

    It is the greatest flow from the rows to the columns, by Dinic's method. SciPy's own
    `maximum_bipartite_matching` does not finish on a shuffled mesh.
    """
    n = pattern.shape[0]
    # With neighbours side by side, the first sweep matches nearly all, each to its own equation.
    both = block_array([[None, pattern], [pattern.T, None]], format="csr")
    order = reverse_cuthill_mckee(both, symmetric_mode=True)
    rows, columns = order[order < n], order[order >= n] - n
    first, second = pattern[rows][:, columns].sorted_indices().nonzero()

    source, sink, every = 2 * n, 2 * n + 1, np.arange(n)
    tails = np.concatenate([np.full(n, source), first, n + every], dtype=np.int32)
    heads = np.concatenate([every, n + second, np.full(n, sink)], dtype=np.int32)
    network = csr_array((np.ones_like(tails), (tails, heads)), shape=(sink + 1, sink + 1))
    found = maximum_flow(network, source, sink, method="dinic")
    if found.flow_value < n:
        return None
    first, second = (found.flow[:n, n:source] > 0).nonzero()
    return rows[first][np.argsort(columns[second])]
