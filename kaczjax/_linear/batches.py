"""Let a factorisation see the whole batch under vmap, where LAPACK would take one matrix a call."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._shards import placed_like

Factorisation = Callable[..., tuple[Array, ...]]

_LEAST_UNROLLED_BATCH = 64


def by_batch_size(by_lapack: Factorisation, unrolled: Factorisation) -> Factorisation:
    """A function of some matrices, from two that take them with a leading axis of members.

    Code that is unrolled across a batch is several times as fast. But it is slow to compile, and
    gains nothing on few members.
    """

    @jax.custom_batching.custom_vmap
    def of_batch(*operands: Array) -> tuple[Array, ...]:
        return (unrolled if len(operands[0]) >= _LEAST_UNROLLED_BATCH else by_lapack)(*operands)

    @of_batch.def_vmap
    def of_batches(size: int, varies: list[bool], *operands: Array) -> tuple[tuple, tuple]:
        """Nested vmaps make one batch."""
        full = [jnp.broadcast_to(array, (size, *array.shape[-3:])) for array in operands]
        full = [placed_like(array, full[varies.index(True)]) for array in full]
        results = of_batch(*(lax.collapse(array, 0, 2) for array in full))
        return tuple(a.reshape(size, -1, *a.shape[1:]) for a in results), (True,) * len(results)

    return lambda *matrices: tuple(array[0] for array in of_batch(*(m[None] for m in matrices)))
