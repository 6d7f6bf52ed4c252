"""Keep some rows out of the steps, and deal out the others so that each is read equally often."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .rows import draw, stretches

FEWEST_ROWS = 256
_ONE_IN, _FEWEST_KEPT, _MOST_KEPT = 32, 32, 8192
_GOLDEN = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio, whose multiples spread most evenly


def kept_count(rows: int) -> int:
    return min(max(rows // _ONE_IN, _FEWEST_KEPT), _MOST_KEPT)


class Split(NamedTuple):
    kept: Array  # one row from each of equal stretches, in order
    phases: Array  # for each place in a batch
    rows: int

    @staticmethod
    def of(key: Array, rows: int, batch: int) -> Split:
        count = kept_count(rows)
        bits, stretch = jax.random.bits(key, (count + batch,), jnp.uint32), rows // count
        offsets = (bits[:count] % np.uint32(stretch)).astype(np.int32)
        return Split(stretch * jnp.arange(count, dtype=np.int32) + offsets, bits[count:], rows)

    def batch(self, number: Array) -> Array:
        """One row from each of equal stretches of the others.

        Independent draws would weigh the rows unevenly, and so let more of their noise into x.
        """
        starts, lengths = stretches(self.rows - len(self.kept), len(self.phases))
        share = (self.phases + _GOLDEN * number.astype(np.uint32)).astype(np.float32) / 2.0**32
        offsets = jnp.minimum((share * lengths.astype(np.float32)).astype(np.int32), lengths - 1)
        return self._others(starts + offsets)

    def sample(self, key: Array, size: int) -> Array:
        return self._others(draw(key, self.rows - len(self.kept), size))

    def _others(self, rank: Array) -> Array:
        """The rows that have these places among those not kept out."""
        kept = len(self.kept)
        stretch = jnp.minimum(rank // (self.rows // kept - 1), kept - 1)
        return rank + stretch + (rank + stretch >= self.kept[stretch]).astype(np.int32)

    def kept_in_batches(self) -> Array:
        """The last is filled up with rows that have come before."""
        size = len(self.phases)
        return jnp.resize(self.kept, (-(-len(self.kept) // size), size))
