"""Refuse an F whose equations for one row depend on the other rows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._inputs.equations import Equations
from ...._inputs.made_up import may_run_on_any_values, stand_in
from ...._inputs.tracing import Program, Traced
from ...._transforms import CACHE_SIZE, constant

_ROWS = 7
_CHOSEN = np.array([5, 1, 2])
_RULE = "With data, F must give each row its own equations, whatever other rows come with it"


def check_shapes(equations: Equations, count: int) -> None:
    for shape in equations.signature.f.shapes:
        if shape[:1] != (count,):
            raise ValueError(
                f"{_RULE}. But for {count} rows it returned an array of shape {shape}, whose "
                "first axis should be theirs."
            )


def trace_on_some(trace: Callable[[int], Equations], count: int) -> Equations:
    """`trace(count)`, for an F that is known to accept all rows."""
    try:
        equations = trace(count)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"F accepts all rows of the data, but not {count} of them: {error} Does it close over "
            "an array with an entry for each row, or get one in args? Put that in data too."
        ) from error
    check_shapes(equations, count)
    return equations


@functools.lru_cache(maxsize=CACHE_SIZE)
def _passed(program: Program) -> list[bool]:
    return []


def check_independence(
    whole: Equations, trace: Callable[[int], Equations], start: Sequence[Array]
) -> None:
    """Some made-up rows must give the same residual alone as among others."""
    program = whole.function.program
    if passed := _passed(program):
        return
    many, few = (trace_on_some(trace, count) for count in (_ROWS, len(_CHOSEN)))
    if may_run_on_any_values(program) and _mixes(many, few, start):
        raise ValueError(
            f"{_RULE}. But its residual for a row changed with the others. Does it take a mean, a "
            "sum or a difference along the rows, or use their number or their positions? Compute "
            "that beforehand, and put it in data or args."
        )
    passed.append(True)


def _mixes(many: Equations, few: Equations, start: Sequence[Array]) -> bool:
    rng, programs = np.random.default_rng(0), (many.function.program, few.function.program)
    # One seed, since the two have the same parameters.
    values = [
        [stand_in(value, np.random.default_rng(1)) for value in constant(e.function.parameters)]
        for e in (many, few)
    ]
    kinds = programs[0].jaxpr.in_avals[len(values[0]) :]
    (*rows,) = (stand_in(kind, rng) for kind in kinds[: -len(start)])
    x = [stand_in(kind, rng) for kind in kinds[-len(start) :]]

    def differ(values: Any, rows: list[Array], x: list[Array]) -> Array:
        def residual(equations: Equations, own: list, rows: list[Array]) -> list[Array]:
            function = Traced(equations.function.program, (*own, *rows))
            return replace(equations, function=function).evaluate(many.signature.x.pack(x))[0]

        among = [array[_CHOSEN] for array in residual(many, values[0], rows)]
        alone = residual(few, values[1], [column[_CHOSEN] for column in rows])
        tolerance = many.signature.eps ** (1 / 3)
        gaps = [
            jnp.any(abs(a - b) > tolerance * jnp.max(abs(a), initial=0))
            for a, b in zip(among, alone, strict=True)
        ]
        return jnp.stack(gaps).any()

    try:  # unlike a jitted function, a compiled one runs even while JAX is tracing
        return bool(jax.jit(differ).lower(values, rows, x).compile()(values, rows, x))
    except NameError:  # an axis is not bound: F reads other members of a batch
        return False
