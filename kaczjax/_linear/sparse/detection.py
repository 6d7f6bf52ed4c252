"""Find which entries of a linear map are not zero, from its products alone.

Columns go into buckets by their index modulo a prime. If a row has one unknown entry in a bucket,
two products tell its value and its column, and a third vouches for them. Known entries are
subtracted, and other primes follow until a random product is reproduced, or the budget is spent.
This runs in NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

Product = Callable[[np.ndarray], np.ndarray]

_PRIMES = (3, 7, 11, 13, 17, 19, 23, 29, 37, 47, 59, 79, 101, 127, 181, 257)
_MOST_BUCKETS = 512  # in all rounds; each takes about four products
_MOST_LONG_ROWS = 768
_MOST_ROW_ENTRIES = 64  # in a typical row
_FEW_COLUMNS = 100  # so few are read one by one


class Products(NamedTuple):
    apply: Product
    transpose: Product | None
    shape: tuple[int, int]
    eps: float


def detect(A: Products) -> csr_array | None:
    """The pattern, as a matrix of booleans; or None if A is not sparse."""
    (m, n), rng = A.shape, np.random.default_rng(0)
    if max(m, n) <= _FEW_COLUMNS:
        return csr_array(np.stack([A.apply(unit) != 0 for unit in np.eye(n)], axis=1))
    typical = _typical_row_entries(A, rng)
    if typical > _MOST_ROW_ENTRIES:
        return None

    test = 1 + rng.random(n)
    image, known = A.apply(test), csr_array(A.shape)
    open_rows, least, spent = np.flatnonzero(image), 0.8 * typical, 0
    for prime in _PRIMES:
        if prime < least:
            continue
        # A few long rows are cheaper to read with the transpose, but that must be compiled first.
        if len(open_rows) <= (3 * prime if A.transpose and known.nnz else 0):
            break
        if (spent := spent + prime) > _MOST_BUCKETS:
            break
        found = _lone_entries(A, known[open_rows], open_rows, prime, rng)
        if not found.nnz and prime > _MOST_ROW_ENTRIES / 2:
            break
        known += found
        part = known[open_rows]
        error = np.abs(part @ test - image[open_rows])
        is_open = error > _tolerance(A) * (abs(part) @ test)
        # While most rows get done, the others have only been unlucky, and are no longer.
        open_rows, least = open_rows[is_open], prime * (1 + (is_open.mean() > 1 / 2))

    pattern = known != 0
    if not len(open_rows):
        return pattern
    if A.transpose is None or len(open_rows) > _MOST_LONG_ROWS:
        return None
    columns = [np.flatnonzero(A.transpose(1.0 * (np.arange(m) == row))) for row in open_rows]
    places = np.repeat(open_rows, list(map(len, columns))), np.concatenate(columns)
    return pattern + csr_array((np.ones(len(places[0]), bool), places), shape=A.shape)


def _tolerance(A: Products) -> float:
    """An entry this far below the rest of its row is lost in their rounding."""
    return A.eps ** (2 / 3)


def _typical_row_entries(A: Products, rng: np.random.Generator) -> float:
    """From the share of the rows that a few columns reach. A dense map is known by this alone."""
    groups, reached = rng.permutation(A.shape[1]) % _MOST_ROW_ENTRIES, 1.0
    for group in range(3):  # lest one holds a dense column
        image = A.apply((groups == group) * (1 + rng.random(len(groups))))
        reached = min(reached, np.count_nonzero(image) / len(image))
    return math.inf if reached == 1 else -_MOST_ROW_ENTRIES * math.log1p(-reached)


def _lone_entries(
    A: Products, known: csr_array, rows: np.ndarray, prime: int, rng: np.random.Generator
) -> csr_array:
    """The entries of these rows that share their bucket with none but `known` ones."""
    n, by_column = A.shape[1], known.tocsc()
    floor = _tolerance(A) * abs(known).sum(axis=1)
    # A ratio of two products resolves only so many columns. Beyond that, it gives one digit.
    length = -(-n // prime)
    digits = max(1, math.ceil(math.log(length) / math.log(A.eps**-0.4)))
    base = math.ceil(length ** (1 / digits)) + 1

    def remainder(bucket: int, weights: np.ndarray) -> np.ndarray:
        seed = np.zeros(n)
        seed[bucket::prime] = weights
        return A.apply(seed)[rows] - by_column[:, bucket::prime] @ weights

    found = []
    for bucket in range(min(prime, n)):
        places = np.arange(len(range(bucket, n, prime)))
        weights, marks = 1 + rng.random((2, len(places)))
        sums = remainder(bucket, weights)
        live = np.flatnonzero(np.abs(sums) > floor)
        if not len(live):
            continue
        sums = sums[live]
        slack = A.eps**0.75 + 8 * A.eps / _tolerance(A) * floor[live] / np.abs(sums)
        place, is_lone = np.zeros(len(live), int), np.ones(len(live), bool)
        for unit in base ** np.arange(digits):
            code = (places // unit % base + 0.5) / base
            digit = np.clip(remainder(bucket, weights * code)[live] / sums * base - 0.5, -1, base)
            is_lone &= np.abs(digit - np.rint(digit)) < np.minimum(0.25, base * slack)
            place += unit * np.rint(digit).astype(int)
        is_lone &= (place >= 0) & (place < len(places))
        place *= is_lone
        is_lone &= np.abs(remainder(bucket, weights * marks)[live] / sums - marks[place]) < slack
        entries = (sums / weights[place], rows[live], place * prime + bucket)
        found.append([array[is_lone] for array in entries])
    if not found:
        return csr_array(A.shape)
    values, *indices = map(np.concatenate, zip(*found, strict=True))
    return csr_array((values, tuple(indices)), shape=A.shape)
