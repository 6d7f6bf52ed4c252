"""Many maxima and sums of vectors in one pass."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._shards import is_per_shard
from .vector import Vector


def reduce_together(
    maxima: Sequence[Vector], sums: Sequence[Vector] = ()
) -> tuple[list[Array], list[Array]]:
    """The largest entries of some vectors or masks, but at least zero; and the sums of others.

    XLA compiles one kernel for all that have the same shapes, and stores none of them. But it adds
    one entry at a time, so this is for tests, not for the inner loop of a solver.
    """
    if jax.device_count() > 1 or is_per_shard():  # shards are combined one operation at a time
        return [jnp.maximum(top := v.max(), jnp.zeros_like(top)) for v in maxima], [
            v.sum() for v in sums
        ]
    operations = [lax.max] * len(maxima) + [lax.add] * len(sums)
    leaves = [(k, leaf) for k, v in enumerate([*maxima, *sums]) for leaf in v.leaves]
    results: dict[int, Array] = {}
    for shape in dict.fromkeys(leaf.shape for _, leaf in leaves):
        places, alike = zip(*((k, leaf) for k, leaf in leaves if leaf.shape == shape), strict=True)

        def combine(a: tuple, b: tuple, places: tuple = places) -> tuple:
            return tuple(operations[k](*pair) for k, *pair in zip(places, a, b, strict=True))

        zeros = tuple(np.zeros((), leaf.dtype) for leaf in alike)
        for k, part in zip(
            places, lax.reduce(alike, zeros, combine, range(len(shape))), strict=True
        ):
            results[k] = operations[k](results[k], part) if k in results else part
    ordered = [results[k] for k in range(len(operations))]
    return ordered[: len(maxima)], ordered[len(maxima) :]
