"""Implicit derivatives of a branch's points, each at its own parameter, and of its folds.

At a fold, let t be the tangent and w solve B^T w = e, where e picks the parameter. A change dp of
the arguments moves the branch by a = -B^-1 F_p dp. The fold then slides along t, as far as keeps
e . t at zero. Since B t = e, a change of B changes that entry by -w . dB t. So

    du = a - t (w . dB[a, dp] t) / (w . dB[t] t).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._derivatives.implicit import differentiable_root, inversion_at
from .._derivatives.rules import moving, with_lasting_rule
from .._inputs.system import System
from .._linear.linearization import Linearization
from .._linear.pseudoinverse import apply_inverse
from .._linear.refinement import Accuracy
from .._linear.vector import Vector, ratio
from .._transforms import constant
from .bordered import last_unit, with_row


def at_parameters(
    system: System, points: Array, ends: tuple[Array, Array], accuracy: Accuracy
) -> Array:
    """The same points. Those on the `ends` of the range move with them."""
    levels = points[:, -1]
    for end in ends:
        levels = jnp.where(levels == end, end, levels)

    def root(u: Array, level: Array) -> Array:
        fixed = with_row(system, last_unit(u), level)
        return differentiable_root(fixed, Vector((u,)), jnp.array(True), accuracy)[0].ravel()

    return _each(root, points, levels)


def at_folds(system: System, points: Array, places: Array, accuracy: Accuracy) -> Array:
    """The points in these places, or NaN for a place past the last."""
    folds = points.at[places].get(mode="fill")
    # Any row will do that is not across the branch, such as the last step in units of its spread.
    spread = jnp.nanmax(jnp.abs(points - points[:1]), axis=0, keepdims=True)
    rows = ratio(ratio(folds - points[places - 1], spread), spread)

    def fold(u: Array, row: Array) -> Array:
        own = with_row(system, row, jnp.zeros_like(u[0]))
        return _protected_fold(jax.tree.leaves(own.equations), constant(_Fold(own, u, accuracy)))

    return _each(fold, folds, rows)


def _each(function: Callable[[Array, Array], Array], points: Array, others: Array) -> Array:
    """One at a time, skipping NaN. Reverse mode solves anew, or it would keep every matrix."""

    @jax.checkpoint
    def one(pair: tuple[Array, Array]) -> Array:
        return lax.cond(jnp.isnan(pair[0][0]), lambda u, _: u, function, *pair)

    return lax.map(one, (points, others))


class _Fold(NamedTuple):
    system: System
    u: Array
    accuracy: Accuracy


@jax.custom_jvp
def _fold(leaves: list[Any], fold: _Fold) -> Array:
    return fold.u


_protected_fold = with_lasting_rule(_fold)


def _fold_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (leaves, fold), changes = primals, moving(tangents[0])
    system, u = fold.system, Vector((_protected_fold(leaves, fold),))
    if not changes:
        return u.ravel(), jnp.zeros_like(fold.u)
    values = {k: leaves[k] for k in changes}
    structure: Any = jax.tree.structure(system.equations)

    def residual(u: Vector, values: dict) -> Vector:
        return structure.unflatten([values.get(*pair) for pair in enumerate(leaves)])(u)

    B = Linearization(lambda u: residual(u, values), u, system.primitives).as_differentiable_map()
    inversion = inversion_at(system, system.linearize(Vector((fold.u,))), fold.accuracy, np.True_)
    inversion, e = inversion.only_if(inversion.rank.is_full), Vector((last_unit(fold.u),))
    t = apply_inverse(B, inversion, e)
    w = apply_inverse(B.T, inversion.T, e)

    def slope(u: Vector, values: dict) -> Array:
        return w @ jax.jvp(lambda u: residual(u, values), (u,), (t,))[1]

    push = jax.jvp(lambda values: residual(u, values), (values,), (changes,))[1]
    a = apply_inverse(B, inversion, -1.0 * push)
    drift = jax.jvp(slope, (u, values), (a, changes))[1]
    bend = jax.jvp(lambda u: slope(u, values), (u,), (t,))[1]
    return u.ravel(), (a - t * (drift / bend)).ravel()


_fold.defjvp(_fold_jvp, symbolic_zeros=True)
