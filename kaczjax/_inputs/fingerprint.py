"""What a jaxpr computes, as a cache key; and the values in it that can become arguments."""

from __future__ import annotations

import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._transforms import derivative_order, is_staging, is_traced
from . import settings
from .replay import bind, can_open, moving_operands, replay

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})


class Derivative(NamedTuple):
    """That of a function between lists of arrays, by the float operands at the places `moving`."""

    function: Callable[[list], Sequence[Any]]
    types: list
    moving: list[int]
    is_reverse: bool
    order: int  # 1 for a rule in F, 2 for a rule that such a rule calls, and so on

    def traced(self) -> Any:
        """A jaxpr of the operands and the tangents. None if a rule refuses."""

        def apply(operands: list[Any], tangents: list[Any]) -> Any:
            def call(floats: list[Any]) -> list[Any]:
                moved = dict(zip(self.moving, floats, strict=True))
                outputs = self.function([moved.get(*pair) for pair in enumerate(operands)])
                return list(filter(_is_float, outputs))

            floats = [operands[place] for place in self.moving]
            if not self.is_reverse:
                return jax.jvp(call, (floats,), (tangents,))
            outputs, pullback = jax.vjp(call, floats)
            return outputs, pullback(outputs)

        try:
            return jax.make_jaxpr(apply)(self.types, [self.types[place] for place in self.moving])
        except Exception:  # it may do so in any way; if it is needed, it will say so again
            return None


class Fingerprint:
    """`key` is equal for jaxprs that differ at most in `arrays`, `numbers` and `exponents`.

    Those three hold the closed-over arrays and float literals that `replay` can replace, by `id`.
    A custom rule counts for what it computes. It may call others without end, so they are followed
    only as far as the derivatives that are being taken through `operands`, and `extra_order` more.
    """

    def __init__(self, jaxpr: Any, operands: Any, extra_order: int) -> None:
        self.primitives: set[str] = set()
        self.arrays: dict[int, Any] = {}
        self.numbers: dict[int, Literal] = {}
        self.exponents: dict[int, Literal] = {}
        self.open_rules: dict[int, Any] = {}  # the jaxprs of those that hold `arrays`, by equation
        self.lazy_rules: list[tuple[Derivative, Hashable]] = []  # JAX calls these for every use
        self.is_repeatable = True  # False if no other key can equal this one
        self._order = functools.cache(lambda: derivative_order((jaxpr.consts, operands)))
        self._extra_order = extra_order
        self._places: dict[int, int] = {}
        self._has_refused = False
        self.key: Hashable = self._value(jaxpr, True, 0), jax.sharding.get_abstract_mesh()
        if self._has_refused:
            self.key = self.key, self._whole_derivative(jaxpr)

    def has_rules_like(self, earlier: Sequence[tuple[Derivative, Hashable]]) -> bool:
        """Whether the `lazy_rules` of an equal jaxpr still do what they did."""
        return all(self._value(rule.traced(), False, rule.order) == then for rule, then in earlier)

    def _value(self, value: Any, reachable: bool, order: int) -> Hashable:
        """`order` is that of the rule that holds the value, or 0 in F itself."""
        if isinstance(value, ClosedJaxpr | Jaxpr):
            constants = tuple(
                self._variable(array, self.arrays) if reachable else self._digest(array)
                for array in getattr(value, "consts", ())
            )
            return self._jaxpr(getattr(value, "jaxpr", value), reachable, order), constants
        if isinstance(value, tuple | list):
            return tuple(self._value(item, reachable, order) for item in value)
        if isinstance(value, np.ndarray):
            return self._digest(value)
        try:
            hash(value)
        except TypeError:
            return self._unique()
        return value

    def _jaxpr(self, jaxpr: Any, reachable: bool, order: int) -> Hashable:
        inputs, numbers = [*jaxpr.constvars, *jaxpr.invars], itertools.count()
        names: dict[Any, Hashable] = dict(zip(inputs, numbers, strict=False))

        def atom(item: Any, is_exponent: bool = False) -> Hashable:
            if not isinstance(item, Literal):
                return names[item]
            if isinstance(item.val, np.ndarray):  # this may be a view of the user's own array
                item.val = item.val.copy()
            kind: Any = _strong(item.aval)
            if reachable and not kind.shape and _is_float(kind):
                group = self.exponents if is_exponent else self.numbers
                return kind, self._variable(item, group)
            return kind, self._digest(item.val)

        equations = []
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if not order:
                self.primitives.add(name)
            operands = [atom(v, name == "pow" and i == 1) for i, v in enumerate(equation.invars)]
            if _only_changes_weakness(equation):
                names[equation.outvars[0]] = operands[0]
                continue
            # The context holds JAX's settings at the time, which come back when it is evaluated.
            own = self._settings(equation, reachable, order), equation.ctx
            equations.append((equation.primitive, tuple(operands), own))
            names.update(zip(equation.outvars, numbers, strict=False))
        types = tuple(_strong(variable.aval) for variable in inputs)
        return types, tuple(equations), tuple(map(atom, jaxpr.outvars))

    def _settings(self, equation: Any, reachable: bool, order: int) -> Hashable:
        given = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            function = self._value(given["call_jaxpr"], False, order)
            return function, self._rule(equation, reachable, order + 1)
        if settings.is_opaque(equation):
            function = settings.of_opaque(equation) or self._unique()
            return function, self._rule(equation, False, order + 1)
        if "callback" in given:
            given = given | {"callback": settings.of_callback(given["callback"])}
        reachable = reachable and can_open(equation)
        return tuple((key, self._value(value, reachable, order)) for key, value in given.items())

    def _rule(self, equation: Any, reachable: bool, order: int) -> Hashable:
        is_reverse = equation.primitive.name == "custom_vjp_call"
        if order > 1 and is_staging():  # derivatives of any order may yet be taken
            return self._unique()
        # Of its own accord, a solver differentiates twice only in forward mode.
        own_order = 1 + self._extra_order * (not is_reverse)
        if order > own_order and order > self._order() + self._extra_order:
            return None
        types, moving = [variable.aval for variable in equation.invars], moving_operands(equation)
        rule = Derivative(functools.partial(bind, equation), types, moving, is_reverse, order)
        if (jaxpr := rule.traced()) is None:
            self._has_refused = True
            return None
        is_lazy = is_reverse or equation.params.get("symbolic_zeros", False)
        may_open = reachable and not is_lazy and all(_is_float(v.aval) for v in equation.outvars)
        if may_open and jaxpr.consts and not is_traced(jaxpr.consts):
            self.open_rules[id(equation)] = jaxpr
            arrays = tuple(self._variable(array, self.arrays) for array in jaxpr.consts)
            return self._jaxpr(jaxpr.jaxpr, False, order), arrays
        description = self._value(jaxpr, False, order)
        if is_lazy:
            self.lazy_rules.append((rule, description))
        return description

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
        moving = [place for place in moving if _is_float(types[place])]
        rule = Derivative(function, types, moving, "custom_vjp_call" in self.primitives, 1)
        if (derivative := rule.traced()) is None:
            return self._unique()
        description = self._value(derivative, False, 1)
        self.lazy_rules.append((rule, description))
        return description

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


def _strong(kind: Any) -> Any:
    """Weak types have had their effect once F is traced."""
    return kind.update(weak_type=False) if getattr(kind, "weak_type", False) else kind


def _only_changes_weakness(equation: Any) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    return _strong(equation.invars[0].aval) == _strong(equation.outvars[0].aval)
