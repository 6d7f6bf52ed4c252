"""Which outputs of a program read which inputs. This sorts the leaves of x0 and of the result.

A call or a loop counts as mixing all its operands.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import jax
from jax.extend.core import Literal, jaxpr_as_fun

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
