"""F with a small relative error in the result of each of its operations.

That is the standard model of floating-point arithmetic, fl(a + b) = (a + b)(1 + delta). So the
derivative by the deltas shows what rounding does to each row, even where large terms cancel inside
F, as in exp(x) - 1 near zero (Linnainmaa, 1976).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._inputs.equations import Equations
from ..._inputs.replay import bind, can_open, inner_jaxprs, read, reopen
from ..._inputs.tracing import Traced
from ..._linear.vector import Vector
from ..._shards import axes_of
from .dependence import is_among

DELTAS = 16  # operations take them in turn

# These only move, choose or negate their operands.
_EXACT = frozenset({
    "abs", "broadcast_in_dim", "clamp", "complex", "concatenate", "conj", "convert_element_type",
    "copy", "dynamic_slice", "dynamic_update_slice", "gather", "imag", "max", "min", "neg", "pad",
    "pvary", "real", "reduce_max", "reduce_min", "reshape", "reshard", "rev", "scatter", "select_n",
    "sharding_constraint", "sign", "slice", "sort", "split", "squeeze", "stack", "stop_gradient",
    "tile", "transpose", "unstack",
})  # fmt: skip
# These add up many entries, in which equal errors could cancel.
_SUMS = frozenset({
    "bcoo_dot_general", "conv_general_dilated", "cumsum", "dot_general", "fft", "reduce_sum",
    "scatter-add",
})  # fmt: skip


def perturbed(equations: Equations, x: Vector, deltas: Array, seed: Any) -> Vector:
    """F(x) with these errors. A custom rule, a callback or a `while_loop` is one operation.

    `seed` spreads an error over the terms of a sum. Two that cancel by chance for one will not for
    the next.
    """
    numbers, errors = itertools.count(), jnp.unstack(deltas)

    def rounded(value: Any, is_uneven: bool) -> Any:
        if axes_of(deltas) - axes_of(value):
            return value
        number = next(numbers)
        error = errors[number % DELTAS]
        if is_uneven:
            error *= Vector((value.real.astype(error.dtype),)).noise(seed + number).leaves[0]
        return value * (1 + error).astype(value.dtype)

    return _altered(equations, x, rounded)


def without_infinities(equations: Equations, x: Vector) -> Vector:
    """F(x), with NaN in place of any infinity on the way. Unlike that, it cannot vanish again."""
    return _altered(equations, x, lambda value, _: jnp.where(jnp.isinf(value), jnp.nan, value))


def _altered(equations: Equations, x: Vector, alter: Callable[[Any, bool], Any]) -> Vector:
    """F(x), with `alter(value, is_a_sums_operand)` in place of each float that comes from x."""
    function = equations.function
    if not isinstance(function, Traced):  # it reads its rows in chunks
        return equations(x)
    # With errors, a loop that runs to a tolerance might never end.
    may_enter_loops = "while" not in function.program.primitives

    def rounded(value: Any, is_summed: bool = False) -> Any:
        return alter(value, is_summed) if jnp.issubdtype(value.dtype, jnp.inexact) else value

    def run(closed: Any, inputs: Sequence[Any], moves: Sequence[bool] | None = None) -> list[Any]:
        """Only what depends on x is rounded anew in each evaluation; the rest just defines F."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))
        moved = set(jaxpr.invars if moves is None else itertools.compress(jaxpr.invars, moves))
        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, read(equation.invars, values, {})
            flags = [is_among(atom, moved) for atom in equation.invars]
            with equation.ctx.manager:
                if not any(flags) or name in _EXACT:
                    outputs = bind(equation, operands)
                elif name == "jit":
                    outputs = run(inner_jaxprs(equation)[0], operands, flags)
                elif can_open(equation) and may_enter_loops:
                    outputs = reopen(equation, run, operands)
                elif inner_jaxprs(equation) and len(equation.outvars) > 1 and not may_enter_loops:
                    # Some results are the loop's own controls, such as an integrator's time.
                    outputs, flags = bind(equation, operands), []
                else:
                    if name in _SUMS:
                        pairs = zip(operands, flags, strict=True)
                        operands = [rounded(v, True) if flag else v for v, flag in pairs]
                    outputs = list(map(rounded, bind(equation, operands)))
            values.update(zip(equation.outvars, outputs, strict=True))
            moved.update(equation.outvars if any(flags) else ())
        return read(jaxpr.outvars, values, {})

    def evaluate(*arrays: Array) -> list[Array]:
        moves = [False] * len(function.parameters) + [True] * len(arrays)
        return run(function.program.jaxpr, function.operands(*arrays), moves)

    return Equations(evaluate, equations.signature)(x)  # type: ignore[arg-type]
