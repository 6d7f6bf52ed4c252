"""Make a method a pytree, whose leaves are its numbers, so that it can be an argument of jit."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from typing import Any

import jax

from .._inputs.layout import Skeleton


def all_options(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


@functools.lru_cache
def option_names(kind: Any) -> tuple[list[str], list[str]]:
    """The names of the traced options, and of the static ones."""
    fields = dataclasses.fields(kind)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    return [field.name for field in fields if field.name not in fixed], fixed


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """A function in a cache key. It may be unhashable, or hold arrays that `==` cannot compare."""

    function: Any

    @staticmethod
    def of(leaf: Any) -> _Same | None:
        return _Same(leaf) if callable(leaf) else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.function is other.function

    def __hash__(self) -> int:
        return id(self.function)


def register(kind: Any) -> None:
    def flatten(method: Any) -> tuple[list, tuple]:
        names, fixed = option_names(kind)
        # An option that is newer than a pickle takes the default in its class.
        options = {name: getattr(method, name) for name in names}
        if isinstance(options.get("row_norms"), numbers.Integral):  # probes, which shape the code
            fixed = [*fixed, "row_norms"]
            del options["row_norms"]
        leaves, structure = jax.tree.flatten(options)
        # jit takes no strings or functions as arguments.
        kept = tuple(v if isinstance(v, str) else _Same.of(v) for v in leaves)
        arrays = [leaf for leaf, keep in zip(leaves, kept, strict=True) if keep is None]
        return arrays, (Skeleton(structure, kept), *((n, getattr(method, n)) for n in fixed))

    def unflatten(structure: tuple, arrays: list) -> Any:
        (options, kept), *fixed = structure
        functions = tuple(v.function if isinstance(v, _Same) else v for v in kept)
        method = object.__new__(kind)  # JAX's placeholders would not pass the checks
        vars(method).update(Skeleton(options, functions).fill(arrays), **dict(fixed))
        return method

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
