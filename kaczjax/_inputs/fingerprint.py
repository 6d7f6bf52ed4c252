"""What a jaxpr computes, as a cache key; and the values in it that can become arguments."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .replay import bind, can_open, replay

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})


class Derivative(NamedTuple):
    """That of a function between lists of arrays, by the operands at the places `moving`."""

    function: Callable[[list], Sequence[Any]]
    types: list
    moving: list[int]
    is_reverse: bool

    def apply(self, *operands: Any) -> Any:
        floats = {i: operands[i] for i in self.moving if _is_float(operands[i])}

        def call(floats: dict[int, Any]) -> list[Any]:
            outputs = self.function([floats.get(*pair) for pair in enumerate(operands)])
            return list(filter(_is_float, outputs))

        if not self.is_reverse:
            return jax.jvp(call, (floats,), (floats,))
        outputs, pullback = jax.vjp(call, floats)
        return outputs, pullback(outputs)


class Fingerprint:
    """`key` is equal for jaxprs that differ at most in `arrays`, `numbers` and `exponents`.

    Those three hold the closed-over arrays and float literals that `replay` can replace, by `id`.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.primitives: set[str] = set()
        self.arrays: dict[int, Any] = {}
        self.numbers: dict[int, Literal] = {}
        self.exponents: dict[int, Literal] = {}
        self.lazy_rules: list[tuple[Derivative, Hashable]] = []  # JAX calls these for every use
        self.is_repeatable = True  # False if no other key can equal this one
        self._places: dict[int, int] = {}
        self._has_refused = False
        # Each equation remembers the mesh under which it was traced.
        self.key: Hashable = self._value(jaxpr, True, True), jax.sharding.get_abstract_mesh()
        if self._has_refused:
            self.key = self.key, self._whole_derivative(jaxpr)

    def has_rules_like(self, earlier: Sequence[tuple[Derivative, Hashable]]) -> bool:
        """Whether the `lazy_rules` of an equal jaxpr still do what they did."""
        return all(self._describe(derivative) == then for derivative, then in earlier)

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
            if reachable and not kind.shape and _is_float(kind):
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
        return self._value(settings["call_jaxpr"], False, rules), rule

    def _rule(self, equation: Any) -> Hashable:
        types = [variable.aval for variable in equation.invars]
        moving = list(range(equation.params["num_consts"], len(types)))
        is_reverse = equation.primitive.name == "custom_vjp_call"
        derivative = Derivative(functools.partial(bind, equation), types, moving, is_reverse)
        rule = self._describe(derivative)
        if rule is None:
            self._has_refused = True
        elif is_reverse or equation.params["symbolic_zeros"]:
            self.lazy_rules.append((derivative, rule))
        return rule

    def _whole_derivative(self, jaxpr: Any) -> Hashable:
        """Some rules, as diffrax's, work only when the operands that move are those that do."""
        values = {**self.arrays, **self.numbers, **self.exponents}
        types = [v.aval if isinstance(v, Literal) else jax.typeof(v) for v in values.values()]
        moving = [i for i, v in enumerate(values.values()) if isinstance(v, jax.core.Tracer)]
        moving += range(len(types), len(types) + len(jaxpr.in_avals))
        types += jaxpr.in_avals

        def bare(*operands: Any) -> list[Any]:
            return replay(jaxpr, operands[len(values) :], dict(zip(values, operands, strict=False)))

        # Traced again, the function holds none of this call's arrays, and so may be kept.
        function = functools.partial(replay, jax.make_jaxpr(bare)(*types), stand_ins={})
        derivative = Derivative(function, types, moving, "custom_vjp_call" in self.primitives)
        if (description := self._describe(derivative)) is None:
            return self._unique()
        self.lazy_rules.append((derivative, description))
        return description

    def _describe(self, derivative: Derivative) -> Hashable | None:
        try:  # a new function each time, or JAX would answer from its cache
            jaxpr = jax.make_jaxpr(functools.partial(derivative.apply))(*derivative.types)
        except Exception:  # a rule may refuse in any way; if it is needed, it will say so again
            return None
        return self._value(jaxpr, reachable=False, rules=False)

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


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)
