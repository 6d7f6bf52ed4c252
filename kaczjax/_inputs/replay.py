"""Evaluate a jaxpr with some of its constants replaced, also inside calls, loops and branches."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

Run = Callable[[Any, Sequence[Any]], list[Any]]


def replay(closed: Any, inputs: Sequence[Any], stand_ins: Mapping[int, Any]) -> list[Any]:
    """`stand_ins` maps the `id` of a closed-over array or of a literal to its replacement."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [stand_ins.get(id(array), array) for array in getattr(closed, "consts", ())]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    return read(jaxpr.outvars, evaluate(jaxpr.eqns, values, stand_ins), stand_ins)


def read(atoms: Sequence[Any], values: Mapping[Any, Any], stand_ins: Mapping[int, Any]) -> list:
    return [stand_ins.get(id(a), a.val) if isinstance(a, Literal) else values[a] for a in atoms]


def evaluate(equations: Sequence[Any], values: dict, stand_ins: Mapping[int, Any]) -> dict:
    """`values`, which maps variables to arrays, with the results of these equations added."""
    run = functools.partial(replay, stand_ins=stand_ins)
    for equation in equations:
        operands = read(equation.invars, values, stand_ins)
        with equation.ctx.manager:
            if _holds_any(equation, stand_ins):
                outputs = reopen(equation, run, operands)
            else:
                outputs = bind(equation, operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return values


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def can_open(equation: Any) -> bool:
    """Whether `replay` can reach the constants inside this equation."""
    return equation.primitive.name in _OPENERS and "branches_platforms" not in equation.params


def reopen(equation: Any, run: Run, operands: Sequence[Any]) -> list[Any]:
    """The call, loop or branch, with `run(jaxpr, inputs)` in place of each jaxpr inside it."""
    return _OPENERS[equation.primitive.name](run, operands, **equation.params)


def inner_jaxprs(equation: Any) -> list[Any]:
    settings = equation.params.get("branches", equation.params.values())
    return [value for value in settings if isinstance(value, ClosedJaxpr | Jaxpr)]


def _holds_any(equation: Any, stand_ins: Mapping[int, Any]) -> bool:
    if not can_open(equation):
        return False
    for closed in inner_jaxprs(equation):
        jaxpr = getattr(closed, "jaxpr", closed)
        operands = (atom for inner in jaxpr.eqns for atom in inner.invars)
        held = (*getattr(closed, "consts", ()), *jaxpr.outvars, *operands)
        if any(id(value) in stand_ins for value in held):
            return True
        if any(_holds_any(inner, stand_ins) for inner in jaxpr.eqns):
            return True
    return False


def _jit(run: Run, operands: list, jaxpr: Any, out_shardings: tuple, **_: Any) -> list:
    return [
        lax.with_sharding_constraint(array, to) if isinstance(to, jax.sharding.Sharding) else array
        for array, to in zip(run(jaxpr, operands), out_shardings, strict=True)
    ]


def _checkpoint(run: Run, operands: list, jaxpr: Any, policy: Any, **_: Any) -> list:
    return jax.checkpoint(lambda values: run(jaxpr, values), policy=policy)(operands)


def _cond(run: Run, operands: list, branches: tuple, **_: Any) -> list:
    return lax.switch(operands[0], [functools.partial(run, b) for b in branches], operands[1:])


def _while(
    run: Run, operands: list, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list:
    first = cond_nconsts + body_nconsts
    return lax.while_loop(
        lambda carry: run(cond_jaxpr, [*operands[:cond_nconsts], *carry])[0],
        lambda carry: run(body_jaxpr, [*operands[cond_nconsts:first], *carry]),
        operands[first:],
    )


def _scan(
    run: Run, operands: list, jaxpr: Any, length: int, reverse: bool, unroll: int, **rest: Any
) -> list:
    if "ft_in" in rest:  # newer JAX groups the operands in a tree
        fixed, carried, _ = map(len, rest["ft_in"].unpack())
    else:
        fixed, carried = rest["num_consts"], rest["num_carry"]

    def body(carry: list, slices: list) -> tuple[list, list]:
        outputs = run(jaxpr, [*operands[:fixed], *carry, *slices])
        return outputs[:carried], outputs[carried:]

    first, sequences = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, stacked = lax.scan(body, first, sequences, length, reverse, unroll)
    return [*last, *stacked]


_OPENERS: dict[str, Callable[..., list]] = {
    "jit": _jit,
    "remat2": _checkpoint,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
