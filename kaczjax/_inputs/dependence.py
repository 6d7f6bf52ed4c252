"""Which values of a program depend on which. A call or a loop counts as mixing all its operands."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

from jax.extend.core import Literal

from .._transforms import CACHE_SIZE
from .tracing import Program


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
