"""Weighted samples of the rows, in blocks as large as a chunk.

A sum of squares over such a sample estimates that over all rows, without bias.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._linear.vector import Vector, ratio
from .rows import Chunk, Chunks, stretches


class Sample(NamedTuple):
    rows: Array  # by block
    weights: Array  # for their residuals: one over the root of a row's chance to be drawn


def evenly(chunks: Chunks, blocks: int, dtype: Any) -> Sample:
    """One row from each of equal stretches, so that sorted data are covered."""
    size, shape = blocks * chunks.size, (blocks, chunks.size)
    starts, lengths = stretches(chunks.rows, size)
    rows = starts + np.random.default_rng(0).integers(lengths, dtype=np.int32)
    weights = jnp.full(shape, (chunks.rows / size) ** 0.5, dtype)
    return Sample(jnp.asarray(rows.reshape(shape)), weights)


def by_mass(chunks: Chunks, like: Sample, mass_of: Callable[[Chunk], Array], seed: Array) -> Sample:
    """In one read, draw rows with chances in proportion to their masses.

    The rows are dealt out to the places of the sample, and each place keeps one of its own
    (weighted reservoir sampling). Neighbours go to different places, so they do not compete.
    """

    def add(found: Any, chunk: Chunk) -> Any:
        block = chunk.number % len(like.rows)
        rows, kept, total = (array[block] for array in found)
        offered = chunk.rows, jnp.where(chunk.is_unseen, mass_of(chunk), 0)
        # Or rows that lie a whole number of chunks apart would always meet.
        new_rows, mass = (jnp.roll(array, seed * chunk.number) for array in offered)
        chance = 2 * jnp.abs(Vector((mass,)).noise(chunk.number + seed * chunks.total).ravel()) - 1
        wins = mass > chance * (total + mass)
        later = jnp.where(wins, new_rows, rows), jnp.where(wins, mass, kept), total + mass
        return tuple(array.at[block].set(new) for array, new in zip(found, later, strict=True))

    none = jnp.zeros_like(like.weights)
    rows, kept, total = chunks.fold(add, (like.rows, none, none))
    return Sample(rows, jnp.sqrt(ratio(total, kept)))
