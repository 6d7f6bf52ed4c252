"""Tell cheaply that a function would trace as it did last time.

Tracing costs more than a small solve. A snapshot lists every value that a plain Python function
can reach. Anything that it cannot see through gives no snapshot, and the function is traced again.
"""

import dis
import functools
import types
from typing import Any

import jax
import numpy as np

_LIBRARIES = frozenset({"jax", "jaxlib", "numpy", "math", "cmath", "operator", "_operator"})
_BUILTINS = frozenset({
    "abs", "all", "any", "bool", "complex", "dict", "enumerate", "float", "int", "isinstance",
    "len", "list", "map", "max", "min", "pow", "range", "reversed", "round", "slice", "sorted",
    "sum", "tuple", "zip",
})  # fmt: skip
# Attributes through which a library reads files or state.
_STATEFUL = frozenset({
    "config", "fromfile", "genfromtxt", "load", "loadtxt", "memmap", "random", "__globals__",
})  # fmt: skip
_CONTAINERS = (tuple, list, dict, functools.partial, types.FunctionType)
JITTED = type(jax.jit(abs))
_MOST_VALUES = 200
_LARGEST_NUMPY_BYTES = 2**15


class _Opaque(Exception):
    pass


class _Identical:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and other.value is self.value


def snapshot(value: object) -> list[Any] | None:
    """A list that changes if anything that `value` can reach does; None if that is unknowable."""
    record: list[Any] = []
    try:
        _record(value, record, {})
    except _Opaque:
        return None
    return record


def is_plain(structure: Any) -> bool:
    """Whether a pytree has only built-in nodes. The methods of others may read anything."""
    node = structure.node_data()
    if node is None:
        return True
    return node[0] in (tuple, list, dict, type(None)) and all(map(is_plain, structure.children()))


def _record(value: Any, record: list[Any], seen: dict[int, tuple[int, Any]]) -> None:
    kind = type(value)
    if len(record) > _MOST_VALUES or isinstance(value, jax.core.Tracer):
        raise _Opaque
    if value is None or kind in (bool, int, float, complex, str, bytes):
        record.append(repr(value))
    elif kind not in _CONTAINERS and (_is_library(value) or isinstance(value, jax.Array)):
        record.append(_Identical(value))
    elif kind is np.ndarray or isinstance(value, np.number):
        if value.nbytes > _LARGEST_NUMPY_BYTES or value.dtype.hasobject:
            raise _Opaque
        record.append((kind, value.dtype, value.shape, value.tobytes()))
    elif id(value) in seen:
        record.append(seen[id(value)][0])
    else:
        seen[id(value)] = (len(seen), value)
        parts = _parts(value)
        record.append((getattr(value, "__code__", kind), len(parts)))
        for part in parts:
            _record(part, record, seen)


def _is_library(value: Any) -> bool:
    """A library's module or named function, or a jitted function, whose trace JAX keeps anyway."""
    if isinstance(value, types.ModuleType):
        package, *inner = value.__name__.split(".")
        return package in _LIBRARIES and not _STATEFUL.intersection(inner)
    return isinstance(value, JITTED | np.ufunc | np.dtype) or (
        isinstance(value, types.BuiltinFunctionType) and value.__module__ in ("math", "cmath")
    )


def _parts(value: Any) -> list[Any]:
    kind = type(value)
    if kind in (tuple, list):
        return list(value)
    if kind is dict:
        return [*value.keys(), *value.values()]
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind is not types.FunctionType or (names := _global_names(value.__code__)) is None:
        raise _Opaque
    scope = value.__globals__
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        reached = [scope[name] for name in names if name in scope or name not in _BUILTINS]
    except (KeyError, ValueError):
        raise _Opaque from None
    return [value.__defaults__, value.__kwdefaults__, value.__dict__ or None, *cells, *reached]


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...] | None:
    """The globals that the code and its inner functions read; None if it can read more."""
    if _STATEFUL.intersection(code.co_names):
        return None
    names: list[str] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("IMPORT_NAME", "LOAD_NAME", "LOAD_BUILD_CLASS"):
            return None
        if instruction.opname == "LOAD_GLOBAL":
            names.append(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _global_names(constant)) is None:
                return None
            names += inner
    return tuple(dict.fromkeys(names))
