"""Small tools for living inside JAX's transformations."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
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


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_constant = jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether jit or a JAX loop is recording us, even if none of our inputs is a tracer."""
    return isinstance(_constant(), jax.core.Tracer)


def constant(tree: Any) -> Any:
    """The tree, hidden from differentiation."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    return optax.tree.where(condition, chosen, other)


def when(condition: Any, update: Callable[[T, Array], T], value: T) -> T:
    """`update(value, True)` if the condition holds.

    Unlike `lax.cond`, this updates in place, and skips the work under vmap if no member needs it.
    Costly work must depend on the second argument, or XLA hoists it out and always does it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1], carry[0])),
        (condition, value),
    )[1]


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

            return lax.cond(needed, work, lambda: optax.tree.zeros_like(jax.eval_shape(work)))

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
