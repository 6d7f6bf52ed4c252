"""Describe those settings of an equation that are new Python objects in every trace."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax

from .replay import bind


@dataclasses.dataclass(frozen=True)
class _Itself:
    """Equal only for the same object, which it keeps alive so that no other gets its `id`."""

    place: int
    value: Any = dataclasses.field(compare=False)

    @staticmethod
    def of(value: Any) -> _Itself:
        return _Itself(id(value), value)


def of_callback(value: Any) -> Any:
    """Equal for callbacks that run the same code on the same variables.

    JAX's wrappers never change, so their contents count. The user's variables may, so those must
    be the very same.
    """
    is_wrapper = str(getattr(value, "__module__", "")).startswith("jax.")
    if isinstance(value, types.FunctionType):
        cells, defaults = value.__closure__ or (), (value.__defaults__, value.__kwdefaults__)
        if is_wrapper:
            return value.__code__, of_callback(([cell.cell_contents for cell in cells], defaults))
        return tuple(map(_Itself.of, (value.__code__, value.__globals__, *defaults, *cells)))
    if is_wrapper and dataclasses.is_dataclass(value):
        return of_callback([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, tuple | list | dict):
        return tuple(map(of_callback, value.items() if isinstance(value, dict) else value))
    return value


def is_opaque(equation: Any) -> bool:
    """Equinox's primitives, such as lineax's solve, keep whole objects among their settings."""
    return equation.params.keys() == {"treedef", "static", "flatten"}


def of_opaque(equation: Any) -> Hashable | None:
    """A digest of the code that it lowers to; None if it cannot be lowered alone."""
    try:
        operands = [variable.aval for variable in equation.invars]
        lowered = jax.jit(functools.partial(bind, equation), keep_unused=True).lower(operands)
    except Exception:  # in any way, as when it reads a named axis
        return None
    return hashlib.blake2b(lowered.as_text().encode()).digest()
