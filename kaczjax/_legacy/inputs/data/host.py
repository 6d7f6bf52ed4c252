"""NumPy arrays that stay where they are. The compiled loop asks for the rows that it needs."""

from __future__ import annotations

import itertools
import weakref
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from ...._callbacks import call_host
from ...._inputs.arrays import native

# A program knows an array by a number, so that it neither holds nor is compiled for any one.
_arrays: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
_kept: dict[int, np.ndarray] = {}
_numbers = itertools.count()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HostArray:
    number: Any
    shape: tuple[int, ...] = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})

    @staticmethod
    def of(array: np.ndarray, keep: bool) -> HostArray:
        """`keep` the array alive, for a program that may run after its caller has returned."""
        number = next(_numbers) % 2**31
        _arrays[number] = array
        if keep:
            _kept[id(array)] = array
        return HostArray(
            np.int32(number), array.shape, jax.dtypes.canonicalize_dtype(native(array.dtype))
        )

    def take(self, rows: Array) -> Array:
        result = jax.ShapeDtypeStruct((*rows.shape, *self.shape[1:]), self.dtype)
        return call_host(_read, (result,), self.number, rows, vmap_method="expand_dims")[0]


def _read(number: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray]:
    return (_arrays[int(number.flat[0])][rows],)
