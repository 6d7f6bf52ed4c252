"""Keep a pytree's scalars in a few short arrays.

XLA compiles one kernel for each array that a loop carries, and a kernel takes about 10 ms however
small it is. But it computes up to eight stacked scalars in one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._shards import on_mesh

T = TypeVar("T")

_MOST_STACKED = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    stacks: tuple[Any, ...]
    others: tuple[Any, ...]
    structure: Any = field(metadata={"static": True})
    groups: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # of leaves, by stack
    dtypes: tuple[Any, ...] = field(metadata={"static": True})  # of all leaves

    @staticmethod
    def of(tree: T) -> Packed[T]:
        leaves, structure = jax.tree.flatten(tree)
        kinds = list(map(jax.typeof, leaves))
        places: dict[Any, list[int]] = {}
        for place, kind in enumerate(kinds):
            if not kind.shape and not jnp.issubdtype(kind.dtype, jax.dtypes.extended):
                places.setdefault(_stored_as(kind.dtype), []).append(place)
        groups = tuple(
            tuple(alike[first : first + _MOST_STACKED])
            for alike in places.values()
            for first in range(0, len(alike) - 1, _MOST_STACKED)
        )
        empty: Packed[T] = Packed((), (), structure, groups, tuple(kind.dtype for kind in kinds))
        return empty.holding(tree)

    def holding(self, tree: T) -> Packed[T]:
        """Another tree of the same types, packed alike."""
        leaves = dict(enumerate(self.structure.flatten_up_to(tree)))

        def stack(group: tuple[int, ...]) -> Any:
            dtype = _stored_as(self.dtypes[group[0]])
            # Not `stack`, which vmap cannot take over an explicit mesh axis.
            scalars = [lax.convert_element_type(leaves.pop(k), dtype) for k in group]
            return lax.concatenate(on_mesh([lax.reshape(scalar, (1,)) for scalar in scalars]), 0)

        stacks = tuple(map(stack, self.groups))
        return Packed(stacks, tuple(leaves.values()), self.structure, self.groups, self.dtypes)

    def unpack(self) -> T:
        return self._filled([jnp.unstack(stack) for stack in self.stacks])

    def fetch(self) -> T:
        """The tree with its scalars in NumPy, where arithmetic compiles nothing."""
        others = tuple(leaf if leaf.ndim else jax.device_get(leaf) for leaf in self.others)
        return replace(self, others=others)._filled([np.asarray(stack) for stack in self.stacks])

    def _filled(self, stacks: list[Any]) -> T:
        scalars = {
            place: scalar != 0 if self.dtypes[place] == np.bool_ else scalar
            for group, stack in zip(self.groups, stacks, strict=True)
            for place, scalar in zip(group, stack, strict=True)
        }
        others = iter(self.others)
        return self.structure.unflatten(
            scalars[place] if place in scalars else next(others)
            for place in range(len(self.dtypes))
        )


def together(*values: Any) -> Any:
    """The same values. One kernel computes the scalars among them, and no later one repeats that.

    XLA would otherwise copy the arithmetic behind a scalar into every kernel that reads it.
    """
    packed = Packed.of(values)
    return replace(packed, stacks=tuple(map(lax.optimization_barrier, packed.stacks))).unpack()


def _stored_as(dtype: Any) -> Any:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype
