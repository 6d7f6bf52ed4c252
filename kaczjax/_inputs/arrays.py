"""Read the leaves of what users pass as arrays, and say if 32-bit mode is about to spoil them."""

from __future__ import annotations

import warnings
from typing import Any

import jax
import numpy as np

_LOOKED_AT = 256  # entries along an axis
_MATTERS = 1e-5  # of the spread of those


def as_array(leaf: Any, is_data: bool = False) -> Any:
    """What NumPy reads as numbers, in the machine's byte order. Any other leaf stays as it is."""
    if isinstance(leaf, jax.Array | np.generic | int | float | complex | str) or callable(leaf):
        return leaf
    if np.ma.isMaskedArray(leaf):
        raise TypeError(
            "A masked array cannot be used, since JAX would drop its mask. In a fit, pass "
            "array.filled(np.nan), and leave those rows out by "
            "row_scale=~np.ma.getmaskarray(array)."
        )
    array = np.asarray(leaf)
    if array.dtype.kind in "OSUMm" or array.dtype.names:
        return leaf
    if (
        isinstance(leaf, np.memmap) and is_data
    ):  # it may not fit in memory, and is cast as it is read
        return leaf
    return array.astype(native(array.dtype), copy=False)


def as_arrays(tree: Any, is_data: bool = False) -> Any:
    return jax.tree.map(lambda leaf: as_array(leaf, is_data), tree)


def native(dtype: Any) -> Any:
    return dtype.newbyteorder("=") if isinstance(dtype, np.dtype) and not dtype.isnative else dtype


def warn_if_spoilt(tree: Any, name: str) -> None:
    """Only the first entries are read, and a merger counts only if it shows in their spread."""
    if jax.config.jax_enable_x64:
        return
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_wide = isinstance(leaf, np.ndarray) and leaf.dtype.itemsize == 8
        if is_wide and leaf.ndim and leaf.size and leaf.dtype.kind in "fiu" and _is_spoilt(leaf):
            cast = jax.dtypes.canonicalize_dtype(native(leaf.dtype))
            warnings.warn(
                f"JAX is in 32-bit mode, and the cast to {cast} changes {name}"
                f"{jax.tree_util.keystr(path)}: values that differ become equal, or overflow. "
                "Subtract an offset in NumPy first, or call "
                'jax.config.update("jax_enable_x64", True).',
                RuntimeWarning,
                stacklevel=2,
            )


@np.errstate(all="ignore")
def _is_spoilt(array: np.ndarray) -> bool:
    lines = np.moveaxis(array, np.argmax(array.shape), 0)
    lines = np.sort(
        lines[(slice(_LOOKED_AT), *[slice(_LOOKED_AT // array.ndim**2)] * (array.ndim - 1))], 0
    )
    cast = lines.astype(f"{lines.dtype.kind}4")
    if lines.dtype.kind != "f":
        return bool(np.any(cast != lines))
    spread = np.fmax.reduce(lines, 0) - lines[0]
    matters = np.diff(lines, axis=0) > _MATTERS * spread + 1e-13 * np.abs(lines[1:])
    return bool(np.any(matters & (cast[1:] == cast[:-1])))
