"""What a jaxpr computes, as a cache key; and the values in it that can become arguments."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .replay import bind, can_open

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})


class Fingerprint:
    """`key` is equal for jaxprs that differ at most in `arrays`, `numbers` and `exponents`.

    Those three hold the closed-over arrays and float literals that `replay` can replace, by `id`.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.primitives: set[str] = set()
        self.arrays: dict[int, Any] = {}
        self.numbers: dict[int, Literal] = {}
        self.exponents: dict[int, Literal] = {}
        self.lazy_rules: list[tuple[Any, Hashable]] = []  # JAX calls these anew for every use
        self.is_repeatable = True  # False if no other key can equal this one
        self._places: dict[int, int] = {}
        self.key = self._value(jaxpr, reachable=True, rules=True)

    def has_rules_like(self, earlier: Sequence[tuple[Any, Hashable]]) -> bool:
        """Whether the `lazy_rules` of an equal jaxpr still do what they did."""
        return all(self._rule(equation) == then for equation, then in earlier)

    def _value(self, value: Any, reachable: bool, rules: bool) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            constants = tuple(
                self._variable(array, self.arrays) if reachable else self._digest(array)
                for array in getattr(value, "consts", ())
            )
            return self._jaxpr(getattr(value, "jaxpr", value), reachable, rules), constants
        if isinstance(value, tuple | list):
            return tuple(self._value(item, reachable, rules) for item in value)
        if isinstance(value, np.ndarray):
            return self._digest(value)
        try:
            hash(value)
        except TypeError:
            return self._unique()
        return value

    def _jaxpr(self, jaxpr: Any, reachable: bool, rules: bool) -> Hashable:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        names = {variable: number for number, variable in enumerate(inputs)}

        def atom(item: Any, is_exponent: bool = False) -> Hashable:
            if not isinstance(item, Literal):
                return names[item]
            if isinstance(item.val, np.ndarray):  # this may be a view of the user's own array
                item.val = item.val.copy()
            kind: Any = item.aval
            if reachable and not kind.shape and jnp.issubdtype(kind.dtype, jnp.inexact):
                group = self.exponents if is_exponent else self.numbers
                return kind, self._variable(item, group)
            return kind, self._digest(item.val)

        equations = []
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if rules:
                self.primitives.add(name)
            operands = [atom(v, name == "pow" and i == 1) for i, v in enumerate(equation.invars)]
            settings = self._settings(equation, reachable and can_open(equation), rules)
            equations.append((equation.primitive, tuple(operands), settings))
            for variable in equation.outvars:
                names[variable] = len(names)
        types = tuple(variable.aval for variable in inputs)
        return types, tuple(equations), tuple(map(atom, jaxpr.outvars))

    def _settings(self, equation: Any, reachable: bool, rules: bool) -> Hashable:
        name, settings = equation.primitive.name, equation.params
        if name not in _CUSTOM_RULES:
            return tuple((key, self._value(v, reachable, rules)) for key, v in settings.items())
        # The rules are new objects in every trace, so they are described by what they compute.
        rule = self._rule(equation) if rules else None
        if rules and (name == "custom_vjp_call" or settings["symbolic_zeros"]):
            self.lazy_rules.append((equation, rule))
        return self._value(settings["call_jaxpr"], False, rules), rule

    def _rule(self, equation: Any) -> Hashable:
        types = [variable.aval for variable in equation.invars]
        try:
            derivative = jax.make_jaxpr(functools.partial(_differentiate, equation))(*types)
        except Exception:  # a rule may refuse in any way; if it is needed, it will say so again
            return self._unique()
        return self._value(derivative, reachable=False, rules=False)

    def _variable(self, value: Any, group: dict[int, Any]) -> int:
        group[id(value)] = value
        return self._places.setdefault(id(value), len(self._places))

    def _digest(self, array: Any) -> Hashable:
        if isinstance(array, jax.core.Tracer):
            return self._unique()
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        values = np.asarray(array)
        return values.shape, values.dtype, hashlib.blake2b(values.tobytes()).digest()

    def _unique(self) -> Hashable:
        self.is_repeatable = False
        return object()


def _differentiate(equation: Any, *operands: Any) -> Any:
    """Apply the equation's custom rule, in the mode that it defines."""
    moving = {
        index: operand
        for index, operand in enumerate(operands)
        if index >= equation.params["num_consts"] and jnp.issubdtype(operand.dtype, jnp.inexact)
    }

    def call(moving: dict[int, Any]) -> list[Any]:
        outputs = bind(equation, [moving.get(*pair) for pair in enumerate(operands)])
        return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

    if equation.primitive.name == "custom_jvp_call":
        return jax.jvp(call, (moving,), (moving,))
    outputs, pullback = jax.vjp(call, moving)
    return outputs, pullback(outputs)
