"""Which values of a program depend on which. A call or a loop counts as mixing all its operands."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

from ..._inputs.dataflow import is_among, reached
from ..._inputs.replay import inner_jaxprs
from ..._inputs.tracing import Program
from ..._transforms import CACHE_SIZE

_POLES = frozenset({"atanh", "erf_inv", "lgamma", "log", "log1p", "pow", "rsqrt"})
_KINKS = frozenset(
    {"abs", "clamp", "ge", "gt", "le", "lt", "max", "min", "reduce_max", "reduce_min", "sort"}
)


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
