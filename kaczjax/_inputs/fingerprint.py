"""What a jaxpr computes, as a cache key; and the values in it that can become arguments."""

from __future__ import annotations

import functools
import hashlib
import itertools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .replay import bind, can_open

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
# Settings that are new Python objects in every trace: of `lax.custom_root`, and of lineax's solve.
_OPAQUE = ({"_prim"}, {"treedef", "static", "flatten"})


class Fingerprint:
    """`key` is equal for jaxprs that differ at most in `arrays`, `numbers` and `exponents`.

    Those three hold the closed-over arrays and float literals that `replay` can replace, by `id`.
    They stay empty unless `lifts`. The key says nothing of custom derivative rules. An equation's
    other settings count as JAX compares them, so a new callback makes a new key.
    """

    def __init__(self, jaxpr: Any, lifts: bool) -> None:
        self.primitives: set[str] = set()
        self.arrays: dict[int, Any] = {}
        self.numbers: dict[int, Literal] = {}
        self.exponents: dict[int, Literal] = {}
        self.has_lazy_rules = False  # JAX calls those for every use; others it traces once
        self._places: dict[int, int] = {}
        self.key: Hashable = self._value(jaxpr, lifts), jax.sharding.get_abstract_mesh()

    @property
    def has_rules(self) -> bool:
        return bool(self.primitives & {*_CUSTOM_RULES, "opaque"})

    def _value(self, value: Any, lifts: bool) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            constants = tuple(
                self._variable(array, self.arrays) if lifts else _digest(array)
                for array in getattr(value, "consts", ())
            )
            return self._jaxpr(getattr(value, "jaxpr", value), lifts), constants
        if isinstance(value, tuple | list):
            return tuple(self._value(item, lifts) for item in value)
        if isinstance(value, np.ndarray):
            return _digest(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    def _jaxpr(self, jaxpr: Any, lifts: bool) -> Hashable:
        inputs, numbers = [*jaxpr.constvars, *jaxpr.invars], itertools.count()
        names: dict[Any, Hashable] = dict(zip(inputs, numbers, strict=False))

        def atom(item: Any, is_exponent: bool = False) -> Hashable:
            if not isinstance(item, Literal):
                return names[item]
            if isinstance(item.val, np.ndarray):  # this may be a view of the user's own array
                item.val = item.val.copy()
            kind: Any = _strong(item.aval)
            if lifts and not kind.shape and jnp.issubdtype(kind.dtype, jnp.inexact):
                return kind, self._variable(item, self.exponents if is_exponent else self.numbers)
            return kind, _digest(item.val)

        equations = []
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.primitives.add(name)
            operands = [atom(v, name == "pow" and i == 1) for i, v in enumerate(equation.invars)]
            if _only_changes_weakness(equation):
                names[equation.outvars[0]] = operands[0]
                continue
            # The context holds JAX's settings at the time, which come back when it is evaluated.
            own = self._settings(equation, lifts and can_open(equation)), equation.ctx
            equations.append((equation.primitive, tuple(operands), own))
            names.update(zip(equation.outvars, numbers, strict=False))
        types = tuple(_strong(variable.aval) for variable in inputs)
        return types, tuple(equations), tuple(map(atom, jaxpr.outvars))

    def _settings(self, equation: Any, lifts: bool) -> Hashable:
        given = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            self.has_lazy_rules |= "bwd" in given or given["symbolic_zeros"]
            return self._value(given["call_jaxpr"], False)
        if given.keys() in _OPAQUE:
            self.primitives.add("opaque")
            self.has_lazy_rules = True
            return _digest_of_code(equation)
        return tuple((key, self._value(value, lifts)) for key, value in given.items())

    def _variable(self, value: Any, group: dict[int, Any]) -> int:
        group[id(value)] = value
        return self._places.setdefault(id(value), len(self._places))


def _digest(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array)
    return values.shape, values.dtype, hashlib.blake2b(values.tobytes()).digest()


def _digest_of_code(equation: Any) -> Hashable:
    """Of what it lowers to. That says nothing of a callback's Python code."""
    try:
        operands = [variable.aval for variable in equation.invars]
        code = (
            jax.jit(functools.partial(bind, equation), keep_unused=True).lower(operands).as_text()
        )
    except Exception:  # in any way, as when it reads a named axis
        return object()
    return object() if "callback" in code else hashlib.blake2b(code.encode()).digest()


def _strong(kind: Any) -> Any:
    """Weak types have had their effect once F is traced."""
    return kind.update(weak_type=False) if getattr(kind, "weak_type", False) else kind


def _only_changes_weakness(equation: Any) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    return _strong(equation.invars[0].aval) == _strong(equation.outvars[0].aval)
