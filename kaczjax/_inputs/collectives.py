"""Keep communication out of the loop, where shards that solve their own systems are out of step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jax import Array

from .._shards import Axes
from .dataflow import is_among, reached
from .replay import evaluate, inner_jaxprs, read
from .tracing import Traced, trace

_SILENT = frozenset({"pvary", "axis_index"})  # these name an axis, but send nothing


def communicated_axes(equations: Sequence[Any]) -> Axes:
    axes: set[Any] = set()
    for equation in equations:
        named = equation.params.get("axis_name", equation.params.get("axes", ()))
        if equation.primitive.name not in _SILENT:
            axes.update(named if isinstance(named, tuple) else [named])
        for inner in inner_jaxprs(equation):
            axes |= communicated_axes(getattr(inner, "jaxpr", inner).eqns)
    return frozenset(axes)


def without_collectives(function: Traced, inputs: Sequence[Any], axes: Axes) -> Traced:
    """The function, with what it exchanges along `axes` computed now."""
    closed = function.program.jaxpr
    jaxpr, count = closed.jaxpr, len(function.parameters)
    if not axes or not axes & communicated_axes(jaxpr.eqns):
        return function
    moved = reached(jaxpr, jaxpr.invars[count:])
    early: list[Any] = []
    late: list[Any] = []
    for equation in jaxpr.eqns:
        (late if any(is_among(v, moved) for v in equation.invars) else early).append(equation)
    if coupled := axes & communicated_axes(late):
        raise ValueError(
            f"Inside shard_map each shard solves a system of its own, but F exchanges unknowns or "
            f"rows along the mesh axis {min(coupled)!r}. To solve one system across the shards, "
            "call kaczjax outside shard_map, and use shard_map inside F."
        )
    given = [*jaxpr.constvars, *jaxpr.invars[:count]], [*closed.consts, *function.parameters]
    known = evaluate(early, dict(zip(*given, strict=True)), {})

    def rest(*arrays: Array) -> list[Array]:
        values = known | dict(zip(jaxpr.invars[count:], arrays, strict=True))
        return read(jaxpr.outvars, evaluate(late, values, {}), {})

    return trace(rest, "F", inputs)
