"""Which values of a program depend on which. A call or a loop counts as mixing all its operands."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend.core import Literal, jaxpr_as_fun

from .._transforms import CACHE_SIZE
from .replay import inner_jaxprs
from .tracing import Program

_POLES = frozenset({"atanh", "erf_inv", "lgamma", "log", "log1p", "pow", "rsqrt"})
_KINKS = frozenset(
    {"abs", "clamp", "ge", "gt", "le", "lt", "max", "min", "reduce_max", "reduce_min", "sort"}
)


def reached(jaxpr: Any, sources: Iterable[Any], barrier: str = "") -> set[Any]:
    """The variables computed from `sources`, other than through the primitive `barrier`."""
    found = set(sources)
    for equation in jaxpr.eqns:
        if equation.primitive.name != barrier and any(is_among(v, found) for v in equation.invars):
            found.update(equation.outvars)
    return found


def is_among(atom: Any, variables: set[Any]) -> bool:
    return not isinstance(atom, Literal) and atom in variables


@functools.lru_cache(maxsize=4 * CACHE_SIZE)
def moved_outputs(program: Program, inputs: range) -> tuple[bool, ...]:
    """For each output, whether it may have a derivative by these inputs."""
    jaxpr = program.jaxpr.jaxpr
    moved = reached(jaxpr, [jaxpr.invars[k] for k in inputs], "stop_gradient")
    return tuple(is_among(output, moved) for output in jaxpr.outvars)


@functools.lru_cache(maxsize=CACHE_SIZE)
def has_slope(program: Program, place: int, outputs: int) -> bool:
    """Whether JAX finds a derivative of the first outputs by this input. It looks inside calls."""

    def tangents(tangent: Any, *inputs: Any) -> Any:
        def along(value: Any) -> list:
            moved = list(inputs)
            moved[place] = value
            return jaxpr_as_fun(program.jaxpr)(*moved)[:outputs]

        return jax.linearize(along, inputs[place])[1](tangent)

    jaxpr = jax.make_jaxpr(tangents)(program.jaxpr.in_avals[place], *program.jaxpr.in_avals).jaxpr
    moved = reached(jaxpr, jaxpr.invars[:1])
    return any(is_among(output, moved) for output in jaxpr.outvars)


@functools.lru_cache(maxsize=CACHE_SIZE)
def has_poles(program: Program, unknowns: int) -> bool:
    """Whether a finite value of the last inputs may make some operation infinite."""

    def is_pole(equation: Any, moves: list[bool]) -> bool:
        name = equation.primitive.name
        is_inverse = name == "integer_pow" and equation.params["y"] < 0
        return name in _POLES or (name == "div" and moves[1]) or is_inverse

    jaxpr = program.jaxpr.jaxpr
    return _any_moved(jaxpr, jaxpr.invars[-unknowns:], is_pole)


@functools.lru_cache(maxsize=CACHE_SIZE)
def has_kinks(program: Program, unknowns: int) -> bool:
    """Whether the last inputs choose between the branches of some operation."""
    jaxpr = program.jaxpr.jaxpr
    return _any_moved(jaxpr, jaxpr.invars[-unknowns:], lambda e, _: e.primitive.name in _KINKS)


def _any_moved(
    jaxpr: Any, sources: Iterable[Any], holds: Callable[[Any, list[bool]], bool]
) -> bool:
    """Whether it holds for an equation that the sources reach, given which operands they do."""
    moved = reached(jaxpr, sources)
    for equation in jaxpr.eqns:
        if not any(moves := [is_among(v, moved) for v in equation.invars]):
            continue
        inner = (getattr(closed, "jaxpr", closed) for closed in inner_jaxprs(equation))
        if holds(equation, moves) or any(_any_moved(own, own.invars, holds) for own in inner):
            return True
    return False
