"""Small tools for living inside JAX's transformations."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

T = TypeVar("T")

# What JAX raises when a function lacks the derivative that it is asked for.
NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)

CACHE_SIZE = 64  # of compiled solvers, which take several megabytes each


def bounded_jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, but keeping code only for the latest structures of the first argument.

    JAX keeps thousands of programs for one function, and frees them when the function dies.
    """

    @functools.lru_cache(maxsize=CACHE_SIZE)
    def jitted(structure: Any) -> Callable[..., T]:
        return jax.jit(functools.wraps(function)(lambda *args: function(*args)), **options)

    return functools.wraps(function)(lambda *args: jitted(jax.tree.structure(args[0]))(*args))


def static(default: Any) -> Any:
    """A field of a dataclass that changes the compiled code."""
    return dataclasses.field(default=default, metadata={"static": True})


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_constant = jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether jit or a JAX loop is recording us, even if none of our inputs is a tracer."""
    return isinstance(_constant(), jax.core.Tracer)


def derivative_order(tree: Any) -> int:
    """How many derivatives are being taken through these values, outside jit and JAX's loops."""
    orders = [0]

    def probe(values: list[Any]) -> list[Any]:
        order, same = orders[-1] + 1, jax.custom_jvp(lambda values: values)

        @same.defjvp
        def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
            orders.append(order)
            return probe(*primals), tangents[0]  # the next derivative acts on the primals

        return same(values)

    traced = filter(is_traced, jax.tree.leaves(tree))
    if floats := [leaf for leaf in traced if jnp.issubdtype(leaf.dtype, jnp.inexact)]:
        probe(floats)
    return max(orders)


def constant(tree: Any) -> Any:
    """The tree, hidden from differentiation."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def is_known(condition: Any) -> bool:
    """Whether it is settled while JAX traces, so that the program need hold only one outcome."""
    return isinstance(condition, bool | np.bool_)


def may_hold(condition: Any) -> bool:
    return not is_known(condition) or bool(condition)


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    if is_known(condition):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def lookup(table: Any, index: Any) -> Any:
    """`table[index]` for a short table. Under vmap that would be a gather, which a mesh refuses."""
    return functools.reduce(
        lambda found, k: jnp.where(index == k, table[k], found), range(1, len(table)), table[0]
    )


def both(first: Any, second: Any) -> Any:
    """`&`, but known if either side settles it."""
    return first & second if may_hold(first) and may_hold(second) else np.False_


def either(first: Any, second: Any) -> Any:
    return ~both(~first, ~second)
