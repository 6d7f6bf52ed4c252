"""A `BCOO` matrix in the data. It knows its number of rows, so it is rebuilt around any others."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax

from ...._inputs.layout import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Rows:
    entries: Any
    indices: Any
    row_shape: tuple[int, ...] = field(metadata={"static": True})
    indices_sorted: bool = field(metadata={"static": True})
    unique_indices: bool = field(metadata={"static": True})


def taken_apart(data: PyTree) -> PyTree:
    from jax.experimental.sparse import BCOO, JAXSparse  # which is slow to import

    def of_node(node: Any) -> Any:
        if not isinstance(node, JAXSparse):
            return node
        if not isinstance(node, BCOO) or not node.n_batch:
            raise ValueError(
                "A sparse matrix in data must be a BCOO that stores each row apart. Make it with "
                "n_batch=1, or convert it by update_layout(n_batch=1, on_inefficient=None)."
            )
        return _Rows(
            node.data, node.indices, node.shape[1:], node.indices_sorted, node.unique_indices
        )

    return jax.tree.map(of_node, data, is_leaf=lambda node: isinstance(node, JAXSparse))


def put_together(rows: PyTree) -> PyTree:
    from jax.experimental.sparse import BCOO

    def of_node(node: Any) -> Any:
        if not isinstance(node, _Rows):
            return node
        return BCOO(
            (node.entries, node.indices),
            shape=(len(node.entries), *node.row_shape),
            indices_sorted=node.indices_sorted,
            unique_indices=node.unique_indices,
        )

    return jax.tree.map(of_node, rows, is_leaf=lambda node: isinstance(node, _Rows))
