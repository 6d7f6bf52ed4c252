"""Turn a user's function into a hashable program and the arrays that it reads.

Compiled solvers are cached on what the function computes, not on its identity. So a fresh lambda
does not recompile, an edited global is noticed, and closed-over arrays and tracers become
ordinary arguments.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from .._transforms import NO_DERIVATIVE

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_UNBOUNDED = ("while", "scan", "callback", "ffi_call")
_CHEAP_WORK = 20_000  # array entries read


@dataclass(frozen=True, eq=False)
class Program:
    """A function without constants. Equal programs are the same object."""

    jaxpr: Any
    primitives: frozenset[str]

    @functools.cached_property
    def is_cheap(self) -> bool:
        """Whether an evaluation is sure to take only microseconds."""
        return _work(self.jaxpr.jaxpr) <= _CHEAP_WORK


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A function from arrays to a list of arrays. Its leaves are the values it closes over."""

    program: Program = field(metadata={"static": True})
    parameters: tuple[Any, ...]

    def __call__(self, *inputs: Array) -> list[Array]:
        return jaxpr_as_fun(self.program.jaxpr)(*self.parameters, *inputs)


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def trace(
    function: Callable[..., Sequence[Any]],
    name: str,
    inputs: Sequence[Any],
    parameters: Sequence[Any] = (),
) -> Traced:
    """Trace `function(*parameters, *inputs)`, and bind the parameters."""
    operands = [*parameters, *inputs]
    try:
        jaxpr = jax.make_jaxpr(function)(*operands)
    except jax.errors.JAXTypeError as error:
        raise TypeError(_explain(error, name)) from error
    if any(map(_hides_constants, jaxpr.eqns)):
        nested = jaxpr
        jaxpr = jax.make_jaxpr(lambda *values: _inline(nested, values))(*operands)

    constants = [c if isinstance(c, jax.Array) else jnp.asarray(c) for c in jaxpr.consts]

    def lifted(*values: Array) -> list[Array]:
        count = len(constants)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr.jaxpr, list(values[:count])))(*values[count:])

    operands = [*constants, *operands]
    primitives: set[str] = set()
    key: Hashable = _describe(jaxpr.jaxpr, primitives)
    if primitives & _CUSTOM_RULES:
        key = (key, _describe_derivative(lifted, operands))
    program = _programs.get(key)
    if program is None:
        program = Program(jax.make_jaxpr(lifted)(*operands), frozenset(primitives))
        _programs[key] = program
    return Traced(program, (*constants, *parameters))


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


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name.endswith(_UNBOUNDED):
            return math.inf
        total += sum(getattr(atom.aval, "size", 0) for atom in equation.invars)
        total += sum(map(_work, jaxprs_in_params(equation.params)))
    return total


def _hides_constants(equation: Any) -> bool:
    """Whether this is a call of a jitted function that closes over arrays."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_constants, inner.eqns))


def _inline(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr, stepping into the calls that hide constants, so that those surface."""
    variables = [*jaxpr.jaxpr.constvars, *jaxpr.jaxpr.invars]
    values = dict(zip(variables, [*jaxpr.consts, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if _hides_constants(equation):
            outputs = _inline(equation.params["jaxpr"], operands)
        else:
            outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.jaxpr.outvars)


def _describe(jaxpr: Any, primitives: set[str]) -> Hashable:
    """A value that is equal for jaxprs that compute alike. Collects the primitives' names."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def atoms(items: Sequence[Any]) -> Hashable:
        return tuple(
            (item.aval, _digest(item.val)) if isinstance(item, Literal) else numbers[item]
            for item in items
        )

    equations = []
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        primitives.add(name)
        if name in _CUSTOM_RULES:
            # The rules are new objects in every trace; `_describe_derivative` covers them.
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        described = tuple((k, _describe_value(v, primitives)) for k, v in settings.items())
        equations.append((equation.primitive, atoms(equation.invars), described))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return tuple(variable.aval for variable in inputs), tuple(equations), atoms(jaxpr.outvars)


def _describe_value(value: Any, primitives: set[str]) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _describe(value.jaxpr, primitives), tuple(map(_digest, value.consts))
    if isinstance(value, Jaxpr):
        return _describe(value, primitives)
    if isinstance(value, tuple | list):
        return tuple(_describe_value(item, primitives) for item in value)
    if isinstance(value, np.ndarray):
        return _digest(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _describe_derivative(function: Callable[..., list[Array]], operands: list[Any]) -> Hashable:
    def reverse(*values: Array) -> Any:
        return jax.grad(total, allow_int=True)(values)

    def forward(*values: Array) -> Any:
        return jax.linearize(total, values)[1](values)

    def total(values: tuple[Array, ...]) -> Array:
        outputs = [out for out in function(*values) if jnp.issubdtype(out.dtype, jnp.inexact)]
        return jnp.stack([out.real.sum().astype(float) for out in outputs]).sum()

    for derivative in (reverse, forward):
        with contextlib.suppress(*NO_DERIVATIVE):
            return _describe_value(jax.make_jaxpr(derivative)(*operands), set())
    return object()


def _digest(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array)
    content = values.tobytes()
    return values.shape, values.dtype, hashlib.blake2b(content).digest() if values.ndim else content
