"""Give a failed solve NaN derivatives of every order, which a mask still turns into zeros.

NaN times zero is NaN, so no nonlinear step may see one. Results are computed from an x without a
derivative. Only at the end is a mark subtracted: a zero, whose derivatives are NaN.
"""

from __future__ import annotations

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linear.vector import Vector
from .._shards import axes_of, varying_like
from .._transforms import constant
from .rules import moving, with_lasting_rule

T = TypeVar("T")


def only_if(found: Array, tree: T) -> T:
    """The same values, with derivatives only where `found`."""
    return jax.tree.map(lambda leaf: jnp.where(found, leaf, constant(leaf)), tree)


def marked(tree: T, mark: Any) -> T:
    """A mark of None, from a solve outside JAX's transformations, changes nothing."""

    def with_mark(leaf: Array) -> Array:
        return leaf - mark.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return tree if mark is None else jax.tree.map(with_mark, tree)


def failure_mark(parameters: list[Any], found: Array, dtype: Any) -> Array:
    """Zero. Unless `found`, it has a NaN derivative in any direction of the parameters."""
    zero = varying_like(jnp.zeros((), dtype), found)
    # vmap must batch a result whenever it batches the tangent, so seem to depend on the same.
    arrays = moving(list(map(jnp.asarray, constant(parameters))))
    sums = [array.real.sum() for array in arrays.values()]
    unused = jnp.where(found, _total(sums, zero), zero)
    return _mark(parameters, found, jnp.where(False, unused, zero))


@jax.custom_jvp
def _zero(parameters: list[Any], found: Array, zero: Array) -> Array:
    return zero


@jax.custom_jvp
def _one(parameters: list[Any], one: Array) -> Array:
    """None of its derivatives vanishes, so neither do those of the mark."""
    return one


_mark, _curved = with_lasting_rule(_zero), with_lasting_rule(_one)


def _one_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    one = _curved(*primals)
    return one, one * _mix(tangents[0], one)


def _zero_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    parameters, found, zero = primals
    change = jnp.where(found, 0, _curved(parameters, zero + 1) * _mix(tangents[0], zero))
    # As a solve, this map is linear to JAX, and is its own transpose and derivative.
    spoilt = lax.custom_linear_solve(
        lambda v: v, change, lambda _, b: jnp.where(b == 0, b, jnp.nan), symmetric=True
    )
    return _mark(*primals), spoilt


_one.defjvp(_one_jvp, symbolic_zeros=True)
_zero.defjvp(_zero_jvp, symbolic_zeros=True)


def _mix(tangents: list[Any], like: Array) -> Array:
    """A linear function that is zero only by coincidence."""
    terms = []
    for seed, tangent in moving(tangents).items():
        parts = Vector((tangent.real, tangent.imag) if jnp.iscomplexobj(tangent) else (tangent,))
        terms.append(parts.noise(seed) @ parts)
    return _total(terms, like)


def _total(terms: list[Array], like: Array) -> Array:
    total = jnp.zeros_like(like)
    for term in terms:
        others = tuple(axes_of(term) - axes_of(like))
        total += (lax.psum(term, others) if others else term).astype(like.dtype)
    return total
