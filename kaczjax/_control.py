"""Loops and branches. The solvers use these in place of `lax`'s, to work in `jax.shard_map`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ._packing import Packed
from ._shards import Axes, axes_of, is_per_shard, on_mesh, varying, varying_like
from ._transforms import is_known

T = TypeVar("T")


class _MoreAxes(Exception):
    """A body's result differs along mesh axes that the carry lacked."""


def _with_common_axes(trace: Callable[[Callable[[Any], Any]], T], axes: Axes) -> T:
    """`trace(cast)`, where `cast` gives one set of axes to all that enters or leaves a body."""

    def cast(tree: Any) -> Any:
        if more := axes_of(tree) - axes:
            raise _MoreAxes(more)
        return varying(on_mesh(tree), axes)

    try:
        return trace(cast)
    except _MoreAxes as found:
        return _with_common_axes(trace, axes | found.args[0])


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, with the scalars of its carry packed."""
    # The parts of a plain tuple are packed apart, so that nested loops pack a shared part alike.
    is_plain = type(first) is tuple

    def parts(carry: Any) -> tuple:
        return carry if is_plain else (carry,)

    def unpack(packed: list[Packed]) -> Any:
        whole = tuple(part.unpack() for part in packed)
        return whole if is_plain else whole[0]

    def turn(packed: list[Packed]) -> list[Packed]:
        return list(map(Packed.holding, packed, parts(body(unpack(packed)))))

    start = list(map(Packed.of, parts(first)))
    return unpack(_while_loop(lambda packed: goes_on(unpack(packed)), turn, start))


def _while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    return _with_common_axes(
        lambda cast: lax.while_loop(
            lambda carry: cast(goes_on(carry)), lambda carry: cast(body(carry)), cast(first)
        ),
        axes_of(first),
    )


def repeat(count: Any, body: Callable[[Array, T], T], first: T) -> T:
    """`lax.fori_loop` from zero, with an int32 index. A Python `count` allows reverse mode."""

    if not isinstance(count, int):
        start: Any = varying_like(np.int32(0), count), first
        return while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), start)[1]

    def trace(cast: Callable[[Any], Any]) -> T:
        def turn(carry: tuple[Any, T], _: None) -> tuple[tuple[Any, T], None]:
            return (carry[0] + 1, cast(body(*carry))), None

        return lax.scan(turn, (np.int32(0), cast(first)), length=count)[0][1]

    return _with_common_axes(trace, axes_of(first))


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`if_false` must be cheap."""
    if is_per_shard():  # where vmap breaks the types of what a branch closes over
        return when(condition, lambda *_: if_true(), if_false())
    return lax.cond(condition, lambda: on_mesh(if_true()), lambda: on_mesh(if_false()))


def when(condition: Any, update: Callable[[T, Array], T], value: T) -> T:
    """`update(value, True)` if the condition holds.

    Unlike `lax.cond`, this updates in place, and skips the work under vmap if no member needs it.
    Costly work must depend on the second argument, or XLA hoists it out and always does it.
    """
    if is_known(condition):
        return update(value, condition) if condition else value
    return while_loop(
        lambda carry: carry[0],
        lambda carry: (np.False_, update(carry[1], carry[0])),
        (condition, value),
    )[1]


def not_before(needed: Any, operands: T) -> tuple[Any, T]:
    """Both, unchanged. XLA cannot hoist work on these operands out of `when`."""
    if is_known(needed) or is_per_shard():  # there a barrier gives every operand the axes of all
        return needed, operands
    return lax.optimization_barrier((needed, operands))


def rarely(needed: Array, build: Callable[[], Any], use: Callable[[Any, Any], T], value: Any) -> T:
    """`use(build(), value)` if `needed`, and otherwise zeros, where `build` takes much memory.

    Under vmap, members that share what `build` reads share one call of it. Others take turns.
    """
    jaxpr, shapes = jax.make_jaxpr(build, return_shape=True)()
    unbound = jaxpr.jaxpr

    def batched(use: Callable[[Any, Any], T]) -> Callable[..., T]:
        @jax.custom_batching.custom_vmap
        def run(needed: Array, constants: list, value: Any) -> T:
            def work() -> T:
                built = jaxpr_as_fun(ClosedJaxpr(unbound, constants))()
                return use(jax.tree.unflatten(jax.tree.structure(shapes), built), value)

            return cond(needed, work, lambda: optax.tree.zeros_like(jax.eval_shape(work)))

        @run.def_vmap
        def rule(size: int, varies: list, *operands: Any) -> tuple[T, Any]:
            def member(index: Array) -> Any:
                return jax.tree.map(lambda v, own: v[index] if own else v, list(operands), varies)

            members = jnp.arange(size)
            if any(varies[1]):
                results = lax.map(lambda index: run(*member(index)), members)
            else:
                values = jax.vmap(lambda index: member(index)[2])(members)
                shared = batched(jax.vmap(use, in_axes=(None, 0)))
                results = shared(jnp.any(operands[0]), operands[1], values)
            return results, jax.tree.map(lambda _: True, results)

        return run

    return batched(use)(needed, list(jaxpr.consts), value)
