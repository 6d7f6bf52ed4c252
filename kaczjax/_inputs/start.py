"""Sort the leaves of x0 into unknowns and what stays fixed."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import as_arrays, native
from .layout import HELD, PyTree, Skeleton, is_numeric, owned, stack_number_lists


class Start(NamedTuple):
    given: list[Any]  # the unknowns, as the user wrote them
    skeleton: Skeleton
    held: tuple[Any, ...]  # arrays that are no unknowns

    @staticmethod
    def of(x0: PyTree, counts: Collection[int] = ()) -> Start:
        """`counts` are the places of uint32 leaves that are to be unknowns."""
        leaves, structure = jax.tree.flatten(
            x0 if isinstance(x0, jax.Array) else stack_number_lists(as_arrays(x0))
        )
        for leaf in leaves:
            if not (is_numeric(leaf) or callable(leaf)):
                raise TypeError(f"x0 must hold numbers or arrays, but holds {leaf!r}.")
        is_unknown = [
            is_numeric(leaf) and (k in counts or not _is_state(leaf))
            for k, leaf in enumerate(leaves)
        ]
        if not any(is_unknown):  # with nothing else to solve for, they are meant as numbers
            is_unknown = [is_numeric(leaf) and not _is_key(leaf) for leaf in leaves]
        given, kept, held = [], [], []
        for leaf, moves in zip(leaves, is_unknown, strict=True):
            is_held = not moves and isinstance(leaf, jax.Array | np.ndarray)
            given += [leaf] * moves
            held += [owned(leaf)] if is_held else []
            kept.append(None if moves else HELD if is_held else leaf)
        if not any(np.size(leaf) for leaf in given):
            raise ValueError("x0 is empty: there is nothing to solve for.")
        return Start(given, Skeleton(structure, tuple(kept)), tuple(held))

    def fixed_counts(self) -> list[int]:
        """The places of uint32 leaves that stay fixed."""
        leaves = enumerate(jax.tree.leaves(self.skeleton.fill(self.given, self.held)))
        fixed = [(k, leaf) for k, leaf in leaves if self.skeleton.kept[k] is not None]
        return [k for k, leaf in fixed if is_numeric(leaf) and _dtype(leaf) == np.uint32]

    def paths(self) -> list[tuple]:
        """Of the unknowns, in x0."""
        structure, kept = self.skeleton
        pairs = jax.tree.leaves_with_path(structure.unflatten(range(len(kept))))
        return [path for path, place in pairs if kept[place] is None]

    def float_attributes(self) -> list[int]:
        """The unknowns that may be settings of a model, as a dropout rate is."""
        floats = [k for k, leaf in enumerate(self.given) if type(leaf) is float]
        paths = self.paths() if floats and len(self.given) > 1 else [()] * len(self.given)
        return [
            k for k in floats if paths[k] and isinstance(paths[k][-1], jax.tree_util.GetAttrKey)
        ]

    def integers(self) -> list[int]:
        return [k for k, leaf in enumerate(self.given) if _dtype(leaf).kind in "iu"]

    def without(self, unknowns: Collection[int]) -> Start:
        """These stay in the skeleton."""
        places = [place for place, leaf in enumerate(self.skeleton.kept) if leaf is None]
        fixed = {places[k]: self.given[k] for k in unknowns}
        kept = tuple(fixed.get(*pair) for pair in enumerate(self.skeleton.kept))
        given = [leaf for k, leaf in enumerate(self.given) if k not in unknowns]
        return Start(given, self.skeleton._replace(kept=kept), self.held)


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(_dtype(leaf), jax.dtypes.prng_key)


def _is_state(leaf: Any) -> bool:
    """uint32 is the type of `jax.random.PRNGKey`, and of the counter that Flax keeps with a key."""
    return _is_key(leaf) or _dtype(leaf) in (np.bool_, np.uint32)


def as_inexact(leaf: Any) -> Array:
    """A strongly typed array of single precision or more."""
    dtype = _dtype(leaf)
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.dtype(float)
    elif dtype.itemsize < 4:
        dtype = np.dtype(np.float32)
    if not isinstance(leaf, jax.Array):
        return jax.device_put(np.array(leaf, jax.dtypes.canonicalize_dtype(native(dtype))))
    if leaf.dtype == dtype and not leaf.weak_type:
        return leaf
    return jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))
