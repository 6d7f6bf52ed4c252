"""Which values of a program depend on which. A call or a loop counts as mixing all its operands."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

from jax.extend.core import Literal

from .._transforms import CACHE_SIZE
from .replay import inner_jaxprs
from .tracing import Program

_POLES = frozenset({"atanh", "erf_inv", "lgamma", "log", "log1p", "pow", "rsqrt"})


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
def has_poles(program: Program, unknowns: int) -> bool:
    """Whether a finite value of the last inputs may make some operation infinite."""

    def within(jaxpr: Any, sources: Iterable[Any]) -> bool:
        moved = reached(jaxpr, sources)
        for equation in jaxpr.eqns:
            name, flags = equation.primitive.name, [is_among(v, moved) for v in equation.invars]
            if not any(flags):
                continue
            if name in _POLES or (name == "div" and flags[1]):
                return True
            if name == "integer_pow" and equation.params["y"] < 0:
                return True
            inner = (getattr(closed, "jaxpr", closed) for closed in inner_jaxprs(equation))
            if any(within(own, own.invars) for own in inner):
                return True
        return False

    jaxpr = program.jaxpr.jaxpr
    return within(jaxpr, jaxpr.invars[-unknowns:])
