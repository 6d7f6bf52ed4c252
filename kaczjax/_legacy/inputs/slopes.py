"""Rewrite F so that zero times a slope that is not finite is zero, in derivatives of any order.

JAX's derivative of (x / c)^h by c at x = 0 is infinity times zero, though that row is smooth in c.
And a row that is left out has a cotangent of zero, which must survive its NaN data. So operations
that can have such a slope get a rule in which NaN counts as zero, and infinity as very steep.
No value of F changes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from ..._inputs import replay
from ..._inputs.tracing import Program, Traced
from ..._transforms import CACHE_SIZE

# By the operand at which the result, or its slope, can be infinite.
_SINGULAR = {"div": 1} | dict.fromkeys(
    ("acos", "acosh", "asin", "atan2", "atanh", "cbrt", "log", "log1p", "pow", "rsqrt", "sqrt"), 0
)
_ENTRYWISE = {
    *_SINGULAR, "abs", "asinh", "atan", "bessel_i0e", "bessel_i1e", "cos", "cosh", "digamma", "erf",
    "erf_inv", "erfc", "exp", "exp2", "expm1", "integer_pow", "lgamma", "logistic", "mul", "sin",
    "sinh", "square", "tan", "tanh",
}  # fmt: skip
_OTHERS = {
    "conv_general_dilated", "cumlogsumexp", "cumprod", "custom_jvp_call", "dot_general", "igamma",
    "igammac", "reduce_max", "reduce_min", "reduce_prod",
}  # fmt: skip


def with_finite_slopes(tree: Any, has_bad_data: bool) -> Any:
    """For each traced function in the tree. If no operation needs a rule, it stays the same."""

    def rewritten(node: Any) -> Any:
        if not isinstance(node, Traced):
            return node
        return replace(node, program=_rewritten(node.program, has_bad_data))

    return jax.tree.map(rewritten, tree, is_leaf=lambda node: isinstance(node, Traced))


@functools.lru_cache(maxsize=2 * CACHE_SIZE)
def may_be_steep(program: Program) -> bool:
    return _has_singularity(program.jaxpr)


@functools.lru_cache(maxsize=2 * CACHE_SIZE)
def _rewritten(program: Program, has_bad_data: bool) -> Program:
    if not (has_bad_data or may_be_steep(program)):
        return program

    def run(closed: Any, inputs: Sequence[Any], all_suspect: bool = has_bad_data) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        suspects: set[int] = set()  # the variables that may not be finite
        given = [*getattr(closed, "consts", ()), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        for equation in jaxpr.eqns:
            operands = replay.read(equation.invars, values, {})
            inherits = all_suspect or any(id(v) in suspects for v in equation.invars)
            is_suspect = inherits or _is_singular(equation)
            with equation.ctx.manager:
                if is_suspect and replay.can_open(equation):
                    inner = functools.partial(run, all_suspect=inherits)
                    outputs = replay.reopen(equation, inner, operands)
                else:
                    outputs = (_guarded if is_suspect else replay.bind)(equation, operands)
            values.update(zip(equation.outvars, outputs, strict=True))
            suspects.update(map(id, equation.outvars if is_suspect else ()))
        return replay.read(jaxpr.outvars, values, {})

    traced = jax.make_jaxpr(lambda *inputs: run(program.jaxpr, inputs))(*program.jaxpr.in_avals)
    return Program.of(traced, program.primitives)


def _has_singularity(closed: Any) -> bool:
    return any(map(_is_singular, getattr(closed, "jaxpr", closed).eqns))


def _is_singular(equation: Any) -> bool:
    name = equation.primitive.name
    if replay.can_open(equation):
        return any(map(_has_singularity, replay.inner_jaxprs(equation)))
    if name == "integer_pow":
        return equation.params["y"] < 0
    if name not in _SINGULAR or isinstance(operand := equation.invars[_SINGULAR[name]], Literal):
        return False
    return name != "div" or operand.aval.size > 1  # one divisor for all rows is never meant to be 0


def _guarded(equation: Any, operands: list) -> list:
    def operation(*operands: Array) -> list:
        return replay.bind(equation, operands)

    name, kinds = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    if name not in _ENTRYWISE | _OTHERS or not any(map(_is_inexact, kinds)):
        return operation(*operands)
    if name in _ENTRYWISE and not any(kind.dtype.kind == "c" for kind in kinds):
        return [_entrywise(lambda *operands: operation(*operands)[0])(*operands)]
    return _at_finite_operands(operation)(*operands)


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _entrywise(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function. Each of its partial derivatives is finite, and is such a function too."""
    guarded = jax.custom_jvp(function)

    def slope(place: int, *operands: Array) -> Array:
        def along(operand: Array) -> Array:
            return function(*operands[:place], operand, *operands[place + 1 :])

        found = jax.jvp(along, (operands[place],), (jnp.ones_like(operands[place]),))[1]
        steep = float(jnp.finfo(found.dtype).max) ** 0.25
        return jnp.nan_to_num(found, posinf=steep, neginf=-steep)

    def rule(operands: tuple, tangents: tuple) -> tuple[Array, Array]:
        value = guarded(*operands)
        terms = [
            _entrywise(functools.partial(slope, place))(*operands) * tangent
            for place, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and _is_inexact(tangent)
        ]
        return value, functools.reduce(jnp.add, terms or [jnp.zeros_like(value)])

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded


def _at_finite_operands(function: Callable[..., list]) -> Callable[..., list]:
    """The same function, differentiated as if operands that are not finite were 1 / 2."""
    guarded = jax.custom_jvp(function)

    def rule(operands: tuple, tangents: tuple) -> tuple[list, list]:
        finite = [jnp.where(jnp.isfinite(v), v, 0.5) if _is_inexact(v) else v for v in operands]
        moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def along(moved: dict) -> list:
            return function(*(moved.get(*pair) for pair in enumerate(finite)))

        return guarded(*operands), jax.jvp(along, ({k: finite[k] for k in moving},), (moving,))[1]

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded
