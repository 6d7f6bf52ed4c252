"""Turn a user's function into a hashable program and the values that it reads.

The function is traced in every call, and compiled solvers are cached on what it computes. So a
fresh lambda does not recompile, an edited global is noticed, and closed-over arrays and tracers
become ordinary arguments. Where that cannot be told, the solver is compiled again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from .._shards import varying_like
from .._transforms import CACHE_SIZE, derivative_order, is_staging, is_traced
from .fingerprint import Fingerprint
from .layout import owned
from .replay import replay


@dataclass(eq=False)
class Program:
    """A function without constants. Equal programs are the same object."""

    jaxpr: Any
    primitives: frozenset[str]
    call: Callable[..., list[Array]]  # jitted, so that its many uses are traced once

    @staticmethod
    def of(jaxpr: Any, primitives: frozenset[str]) -> Program:
        return Program(jaxpr, primitives, jax.jit(jaxpr_as_fun(jaxpr)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A function from arrays to a list of arrays. Its leaves are the values it closes over."""

    program: Program = field(metadata={"static": True})
    parameters: tuple[Any, ...]

    def operands(self, *inputs: Array) -> list[Array]:
        """All that the program takes, in the types that it has."""
        return list(map(varying_like, (*self.parameters, *inputs), self.program.jaxpr.in_avals))

    def __call__(self, *inputs: Array) -> list[Array]:
        return self.program.call(*self.operands(*inputs))


class _Family:
    """The programs of functions that differ at most in their floating-point literals."""

    def __init__(self) -> None:
        self.programs: dict[int, Program] = {}  # by how many literals are arguments
        self.first_values: list[bytes] | None = None

    def variable_literals(self, found: Fingerprint) -> list[Any]:
        """None at first, since constants compile to faster code; all once one has changed.

        A constant power is many times as fast, so exponents stay until one of them changes.
        """
        literals = [*found.exponents.values(), *found.numbers.values()]
        values = [np.asarray(literal.val).tobytes() for literal in literals]
        if self.first_values is None:
            self.first_values = values
        if values == self.first_values:
            return []
        count = len(found.exponents)
        return literals[count:] if values[:count] == self.first_values[:count] else literals


@functools.lru_cache(maxsize=2 * CACHE_SIZE)
def _family(key: Hashable) -> _Family:
    return _Family()


def trace(
    function: Callable[..., Sequence[Any]],
    name: str,
    inputs: Sequence[Any],
    parameters: Sequence[Any] = (),
    extra_order: int = 0,
) -> Traced:
    """Trace `function(*parameters, *inputs)`, and bind the parameters.

    `extra_order` is 1 for a fit, which needs one more derivative than a root does.
    """
    try:
        jaxpr = jax.make_jaxpr(function)(*parameters, *inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(_explain(error, name)) from error
    found = Fingerprint(jaxpr, lifts=True)
    rules = _rules(jaxpr, found, [*parameters, *inputs], extra_order) if found.has_rules else ()
    family = _Family() if rules is None else _family((found.key, rules))

    arrays = list(found.arrays.values())
    literals: dict[np.dtype, list[Any]] = {}
    for literal in family.variable_literals(found):
        literals.setdefault(literal.aval.dtype, []).append(literal)
    packed = [np.array([item.val for item in group], dtype) for dtype, group in literals.items()]
    values = (*packed, *map(owned, arrays), *map(owned, parameters))
    if not found.has_lazy_rules:  # those would see the change, and might promote otherwise
        values = tuple(map(_strongly_typed, values))

    def closed(*operands: Array) -> list[Array]:
        rest = iter(operands)
        stand_ins: dict[int, Any] = {}
        for group, numbers in zip(literals.values(), rest, strict=False):
            stand_ins.update(zip(map(id, group), numbers, strict=True))
        stand_ins.update(zip(map(id, arrays), rest, strict=False))
        return replay(jaxpr, list(rest), stand_ins)

    count = sum(map(len, packed))
    if count not in family.programs or found.has_lazy_rules:
        # The rules of an earlier function may read a state that has changed since.
        fresh = Program.of(jax.make_jaxpr(closed)(*values, *inputs), frozenset(found.primitives))
        vars(family.programs.setdefault(count, fresh)).update(vars(fresh))
    return Traced(family.programs[count], values)


def _rules(jaxpr: Any, found: Fingerprint, operands: list, extra_order: int) -> Hashable | None:
    """What custom rules make of the derivatives that are being taken. None if there is a doubt."""
    if is_staging():  # derivatives of any order may yet be taken
        return None
    literals = [*found.numbers.values(), *found.exponents.values()]
    lifted = [*found.arrays.values(), *literals]
    given = [*found.arrays.values(), *(literal.val for literal in literals), *operands]
    types = [*map(jax.typeof, found.arrays.values()), *(v.aval for v in literals), *jaxpr.in_avals]
    # Some rules, as diffrax's, refuse a tangent for what they take to be constant.
    moves = [is_traced(value) or k >= len(lifted) for k, value in enumerate(given)]
    moving = [k for k, kind in enumerate(types) if moves[k] and _is_float(kind)]

    def function(values: list) -> list:
        return replay(
            jaxpr, values[len(lifted) :], dict(zip(map(id, lifted), values, strict=False))
        )

    keys, order = [], derivative_order(given)
    for _ in range(max(order, 1) + extra_order):
        function = _derivative(function, moving, "custom_vjp_call" in found.primitives)
        try:
            found = Fingerprint(jax.make_jaxpr(function)(types), lifts=False)
        except Exception:  # a rule may refuse in any way; if it is needed, it will say so again
            return None
        keys.append(found.key)
        if not found.has_rules:
            break
    return tuple(keys)


def _derivative(function: Callable[[list], list], moving: list[int], is_reverse: bool) -> Any:
    """A function that calls every rule once more. What it computes does not matter."""

    def derivative(values: list) -> list:
        def call(floats: list) -> list:
            moved = dict(zip(moving, floats, strict=True))
            outputs = function([moved.get(*pair) for pair in enumerate(values)])
            return [output for output in outputs if _is_float(jax.typeof(output))]

        floats = [values[place] for place in moving]
        if not is_reverse:
            return jax.tree.leaves(jax.jvp(call, (floats,), (floats,)))
        outputs, pullback = jax.vjp(call, floats)
        return [*outputs, *pullback(outputs)[0]]

    return derivative


def _is_float(kind: Any) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def _strongly_typed(value: Any) -> Any:
    """Or JAX would compile once for 8.0, and again for an array of the same dtype."""
    kind = jax.typeof(value)
    if not kind.weak_type:
        return value
    if not isinstance(value, Array):
        return np.asarray(value, kind.dtype)
    with jax.ensure_compile_time_eval():  # or under jit a known array would become a tracer
        return jax.lax.convert_element_type(value, kind.dtype)


def _explain(error: Exception, name: str) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = "it branches in Python on an array's value. Use jnp.where or jax.lax.cond"
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        cause = "it passes a JAX array to NumPy. Use jax.numpy in place of numpy"
    else:
        cause = (
            "it needs an array's value as a Python number, as the math module, float() and "
            "shapes do. Use jax.numpy functions"
        )
    return f"JAX cannot trace {name}: {cause}."
