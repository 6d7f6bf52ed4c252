"""Call NumPy code from a compiled program, in any precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def call_host(
    function: Callable[..., tuple], results: tuple, *operands: Any, vmap_method: str
) -> tuple[Array, ...]:
    """`jax.pure_callback`, for a function between NumPy arrays. `results` are their types.

    A callback may run on one of XLA's threads. That lacks the caller's `jax.enable_x64`, so JAX
    would round what goes in and out to 32 bits. Wider numbers therefore travel as 32-bit words.
    """
    arrays = list(map(jnp.asarray, operands))
    dtypes = [array.dtype for array in arrays]

    def on_words(*words: Any) -> list[np.ndarray]:
        given = (
            np.ascontiguousarray(own).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(own)
            for own, dtype in zip(words, dtypes, strict=True)
        )
        pairs = zip(function(*given), results, strict=True)
        found = (np.asarray(array, kind.dtype, order="C") for array, kind in pairs)
        return [a[..., None].view(np.uint32) if _is_wide(a.dtype) else a for a in found]

    kinds = [
        jax.ShapeDtypeStruct((*kind.shape, kind.dtype.itemsize // 4), np.uint32)
        if _is_wide(kind.dtype)
        else kind
        for kind in results
    ]
    words = jax.pure_callback(on_words, kinds, *map(_as_words, arrays), vmap_method=vmap_method)
    return tuple(map(_from_words, words, (kind.dtype for kind in results)))


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize > (8 if dtype.kind == "c" else 4)


def _as_words(array: Array) -> Array:
    """For real operands, which are all that we have."""
    return lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array


def _from_words(words: Array, dtype: np.dtype) -> Array:
    if not _is_wide(dtype):
        return words
    if dtype.kind == "c":
        real = np.dtype(np.float64)
        return lax.complex(_from_words(words[..., :2], real), _from_words(words[..., 2:], real))
    return lax.bitcast_convert_type(words, dtype)
