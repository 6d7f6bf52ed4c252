"""Make a map ready for many right-hand sides: balance it, and only then decide on its rank.

Weights change a pseudoinverse, unless the map has full rank and they are on its short side. So
those are preferred, and a map that lacks rank keeps only the weights that rounding calls for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import not_before, when, while_loop
from .._transforms import select
from .maps import LinearMap, Matrix, Scaling, product
from .refinement import ROUNDINGS, Policy, Rank, propose, refine
from .scaling import balance, reciprocal_norms
from .solvers import dense
from .vector import Vector, usable_unit

_UNSEEN = 1e-4  # of a direction's usual share, that a probe may leave; so its chance to miss one
_MARGIN = 100  # for a probe that has little of the weakest direction


class Solved(NamedTuple):
    solution: Vector
    is_accurate: Array
    is_consistent: Array  # b is in the range of the map


@dataclass(frozen=True)
class Inversion:
    """Nothing in here may carry a tangent."""

    balanced: LinearMap
    scaling: Scaling
    policy: Policy
    rank: Rank

    @property
    def T(self) -> Inversion:
        inverse = None if self.rank.inverse is None else self.rank.inverse.T
        rank = self.rank._replace(inverse=inverse)
        return Inversion(self.balanced.T, self.scaling.T, self.policy.T, rank)

    def only_if(self, condition: Any) -> Inversion:
        """Otherwise no right-hand side but zero has a solution."""
        return replace(self, rank=self.rank._replace(is_clear=self.rank.is_clear & condition))

    def solve(self, b: Vector, wanted: Any = np.True_) -> Solved:
        """The shortest minimiser of the balanced residual."""
        A, policy, rank = self.balanced, self.policy, self.rank
        first_unit = usable_unit(b.max_abs())
        rhs = self.scaling.rows * (b / first_unit)
        # Not to a round number, which the huge solution of a singular system can hit exactly.
        unit = usable_unit(rhs.max_abs() * (math.pi / 3))
        rhs, is_zero = rhs / unit, ~b.map(lambda rows: rows != 0).any()
        # The part of b outside the range is this uncertain, and a solver must not chase it.
        slack = jnp.where(rank.is_full, 0, ROUNDINGS * policy.blur)
        if isinstance(A, Matrix):
            rough = A.domain.unravel(product(rank.inverse, rhs.ravel()))
            residual = rhs - A.apply(rough)
            step = A.domain.unravel(product(rank.inverse, residual.ravel()))
            solution, norm = rough + step, jnp.sqrt(residual @ residual)
            is_accurate = step.max_abs() <= policy.most_error * solution.max_abs() + policy.eps
        else:
            accuracy = policy.accuracy._replace(rtol=jnp.maximum(policy.accuracy.rtol, slack))
            wanted &= rank.is_clear & ~is_zero
            own = policy._replace(accuracy=accuracy)
            solution, norm, is_accurate = refine(A, rhs, own, rank, wanted)
        level = jnp.maximum(jnp.maximum(slack, policy.eps**0.4), policy.accuracy.rtol)
        return Solved(
            first_unit * (unit * (self.scaling.columns * solution)),
            (rank.is_clear & is_accurate) | is_zero,
            (norm <= level * jnp.sqrt(rhs @ rhs)) | is_zero,
        )


def invert(A: LinearMap, sizes: Vector, policy: Policy, wanted: Any, is_shifted: bool) -> Inversion:
    """`sizes` are those of the unknowns. If A `is_shifted`, it was computed as B - I."""
    both = balance(A, sizes, wanted).scaling
    if is_shifted:  # so each diagonal entry is off by a rounding of 1, however small it is
        policy = policy._replace(blur=policy.blur + policy.eps * (both.rows * both.columns).max())
    if A.is_square:
        scaling, rank = both, _rank(A.scaled(both), policy, wanted)
    else:
        scaling, rank = _best_of(_short_side(A, wanted), both, A, policy, wanted)
    scaling = select(rank.is_full, scaling, Scaling(*(_evened(side, policy.eps) for side in both)))
    balanced = A.scaled(scaling)
    if isinstance(balanced, Matrix):

        def by_svd(_: Rank, needed: Any) -> Rank:
            found = dense.pseudoinvert(not_before(needed, balanced.entries)[1], policy.blur)
            return Rank(found.has_full_rank, found.is_sound, found.matrix)

        rank = when(wanted & ~rank.is_full, by_svd, rank)
    return Inversion(balanced, scaling, policy, rank).only_if(wanted)


def _short_side(A: LinearMap, wanted: Any) -> Scaling:
    wide = A if A.image.size < A.domain.size else A.T
    weights = reciprocal_norms(wide.terms(wide.domain.ones(), wanted)[0])[0]
    scaling = Scaling(weights, wide.domain.ones())
    return scaling if wide is A else scaling.T


def _best_of(
    first: Scaling, second: Scaling, A: LinearMap, policy: Policy, wanted: Any
) -> tuple[Scaling, Rank]:
    """The first under which A has full rank, or else the second."""

    def is_open(last: tuple[Any, Rank]) -> Any:
        return wanted & (last[0] < 2) & ~last[1].is_full

    def attempt(last: tuple[Any, Rank]) -> tuple[Any, Rank]:
        scaling = select(last[0] == 0, first, second)
        return last[0] + 1, _rank(A.scaled(scaling), policy, is_open(last))

    count, rank = while_loop(is_open, attempt, (np.int32(0), _unknown(A)))
    return select(count == 1, first, second), rank


def _evened(weights: Vector, eps: float) -> Vector:
    """Equal weights, unless these differ so much that rounding would lose the small entries."""
    most, least = weights.max(), -(-1.0 * weights).max()
    middle = jnp.sqrt(most) * jnp.sqrt(least)
    return weights.map(lambda weight: jnp.where(most <= eps**-0.25 * least, middle, weight))


def _unknown(A: LinearMap) -> Rank:
    if isinstance(A, Matrix):
        return Rank(np.False_, np.False_, jnp.zeros_like(A.entries.T))
    return Rank(np.False_, np.False_, None, np.int32(0), np.ones((), A.domain.dtype))


def _rank(A: LinearMap, policy: Policy, wanted: Any) -> Rank:
    """Of a balanced map. A wide or square one has full rank if it can give any right-hand side."""
    if isinstance(A, Matrix):
        found = (dense.invert_by_lu if A.is_square else dense.pseudoinvert)(A.entries, policy.blur)
        return Rank(found.has_full_rank, found.is_sound, found.matrix)
    A = A.T if A.image.size > A.domain.size else A
    b, solvers = A.image.noise(1), policy.solvers(A)
    tolerance = np.asarray(max(_UNSEEN / b.size**0.5, ROUNDINGS * policy.eps), b.dtype)

    def is_open(last: tuple[Rank, Any]) -> Any:
        return wanted & ~last[0].is_clear & (last[0].solver < len(solvers) + policy.may_form_matrix)

    def probe(last: tuple[Rank, Any]) -> tuple[Rank, Any]:
        index, spent = last[0].solver, last[1]
        found = propose(A, b, policy, index, tolerance, spent, is_open(last))
        # A huge solution is rounding, which only the matrix can tell from a weak direction.
        size, is_matrix = found.solution.max_abs() / policy.eps**0.25, index > solvers.last
        is_full = found.is_exact & (is_matrix | (size * policy.blur <= 1))
        # Only the shortest solution will do for a singular map.
        is_shortest = (index == solvers.last) & (size * policy.eps <= 1) & (A.transpose is not None)
        is_clear = is_full | (found.has_converged & (is_matrix | is_shortest))
        gain = jnp.where(is_full | ~found.is_exact, _MARGIN * found.solution.norm(), 0)
        later = index + (~is_clear).astype(np.int32)
        return Rank(is_full, is_clear, None, later, gain), spent + found.passes

    return while_loop(is_open, probe, (_unknown(A), np.int32(0)))[0]
