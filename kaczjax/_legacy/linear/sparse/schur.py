"""Eliminate small independent blocks from J^T J, in NumPy.

Let J = [A B], where B^T B is block diagonal, as it is for the points of a bundle. Those blocks are
inverted, and only their Schur complement is left to factor:

    S = A^T A - E^T V^-1 E,  where E = B^T A and V = B^T B.

SciPy's block products are plain loops, and would take three times as long as those below.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array

Inverse = Callable[[np.ndarray], np.ndarray]

_LONGEST_GROUP = 32
_SLAB = 4096  # blocks, which stay in the cache


class Product(NamedTuple):
    """How to form X^T Y from the blocks of both. Terms of one result are multiplied in groups."""

    left: np.ndarray  # the blocks of X, by group; a short one is filled up with -1
    right: np.ndarray
    totals: csr_array  # adds up the groups of each block of the result
    pattern: csr_array  # of those blocks

    @staticmethod
    def of(X: csr_array, Y: csr_array) -> Product:
        """From their patterns of blocks. If X is Y, this gives H, such that X^T X = H + H^T."""
        rows = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
        counts = np.diff(Y.indptr)[rows]
        left = np.repeat(np.arange(X.nnz), counts)
        right = np.arange(len(left)) + np.repeat(
            Y.indptr[rows] - np.cumsum(counts) + counts, counts
        )
        if X is Y:
            left, right = left[left <= right], right[left <= right]
        width = np.int64(Y.shape[1])
        keys, results = np.unique(X.indices[left] * width + Y.indices[right], return_inverse=True)
        length = int(np.clip(len(left) // max(len(keys), 1), 1, _LONGEST_GROUP))
        places = in_blocks(results, length)
        count = places.max(initial=0) // length + 1
        grouped = np.full((2, count * length), -1, np.int32)
        grouped[:, places] = left, right
        groups, firsts = np.unique(places // length, return_index=True)
        weights = np.where((left == right) & (X is Y), 0.5, 1)[firsts]
        totals = csr_array((weights, (results[firsts], groups)), (len(keys), count))
        pattern = csr_array((np.ones(len(keys), bool), divmod(keys, width)), (X.shape[1], width))
        lefts, rights = grouped.reshape(2, count, length)
        return Product(lefts, rights, totals, pattern)

    def __call__(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """The result's blocks. Like those of X and Y, they end with one of zeros."""
        sums, step = np.empty((len(self.left), X.shape[2], Y.shape[2])), _SLAB // self.left.shape[1]
        for first in range(0, len(sums), step):
            slab = slice(first, first + step)
            x, y = (
                M.take(own[slab], axis=0).reshape(len(sums[slab]), -1, M.shape[2])
                for M, own in ((X, self.left), (Y, self.right))
            )
            np.matmul(x.swapaxes(1, 2), y, out=sums[slab])
        blocks = (self.totals @ sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
        return np.concatenate([blocks, np.zeros_like(sums[:1])])

    def matrix(self, blocks: np.ndarray) -> bsr_array:
        shape = tuple(np.multiply(self.pattern.shape, blocks.shape[1:]))
        return bsr_array((blocks[:-1], self.pattern.indices, self.pattern.indptr), shape)


def in_blocks(labels: np.ndarray, size: int) -> np.ndarray:
    """Places such that each label has whole blocks of this size to itself."""
    gaps, order = -np.bincount(labels) % size, np.argsort(labels, kind="stable")
    places = np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) + (np.cumsum(gaps) - gaps)[labels[order]]
    return places


class Side(NamedTuple):
    """A or B, in blocks of one row that are filled up with empty columns."""

    columns: np.ndarray  # of J
    places: np.ndarray  # that those have here
    pattern: csr_array  # of the blocks
    numbers: np.ndarray  # by block, one more than those of J's entries; zero for none

    @staticmethod
    def of(pattern: csr_array, columns: np.ndarray, places: np.ndarray, size: int) -> Side:
        numbers = np.arange(1, pattern.nnz + 1, dtype=np.int32)
        own = csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)[:, columns]
        height, width = own.shape[0], places.max() // size + 1
        M = csr_array((own.data, places[own.indices], own.indptr), (height, width * size))
        M = M.tobsr((1, size)).sorted_indices()
        blocks = csr_array((np.ones(len(M.indices), bool), M.indices, M.indptr), (height, width))
        return Side(columns, places, blocks, np.concatenate([M.data, 0 * M.data[:1]]))

    @property
    def size(self) -> int:
        return self.numbers.shape[2]

    def spread(self, b: np.ndarray) -> np.ndarray:
        own = np.zeros(self.pattern.shape[1] * self.size)
        own[self.places] = b[self.columns]
        return own


class Schur(NamedTuple):
    A: Side
    B: Side
    U: Product
    E: Product
    V: Product
    correction: Product

    @staticmethod
    def of(A: Side, B: Side) -> Schur:
        U, E, V = (Product.of(X.pattern, Y.pattern) for X, Y in ((A, A), (B, A), (B, B)))
        return Schur(A, B, U, E, V, Product.of(E.pattern, E.pattern))

    def inverse(self, entries: np.ndarray, shift: float, factor: Callable[..., Inverse]) -> Inverse:
        """Of J^T J + shift I. `factor(S)` gives that of S + shift I."""
        A, B = (np.append(0.0, entries).take(side.numbers) for side in (self.A, self.B))
        E, V = self.E(B, A), 2 * self.V(B, B) + shift * np.eye(self.B.size)
        V = np.linalg.inv(V)
        Y = V.repeat(np.append(np.diff(self.E.pattern.indptr), 1), axis=0) @ E
        half = self.U.matrix(self.U(A, A)) - self.correction.matrix(self.correction(E, Y))
        solve, V_inverse, rows = factor(half + half.T), self.V.matrix(V), self.E.matrix(Y)
        columns = rows.T

        def inverse(b: np.ndarray) -> np.ndarray:
            d, other = np.empty_like(b), self.B.spread(b)
            first = solve(self.A.spread(b) - columns @ other)
            d[self.A.columns] = first[self.A.places]
            d[self.B.columns] = (V_inverse @ other - rows @ first)[self.B.places]
            return d

        return inverse
