"""F as the solvers see it: a map between real vectors, with its weights, bounds and Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import not_before, when
from .._linear import sizes
from .._linear.differences import STEEP, off_corner, with_differences
from .._linear.linearization import Linearization
from .._linear.maps import LinearMap
from .._linear.solvers.fallbacks import Fallbacks
from .._linear.sparse.structure import Structure
from .._linear.vector import Operator, Vector
from .._shards import placed_like
from .._transforms import static
from .constraints import Box, Constraint
from .equations import Equations, with_args
from .layout import Layout, PyTree, Skeleton
from .tracing import Traced, trace


class Noise(NamedTuple):
    level: Array
    factor: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    equations: Equations
    start: Sequence[Array]
    noise: Noise | None = None
    constraint: Constraint | None = None
    row_weights: Vector | None = None
    preconditioner: Traced | None = None
    key: Array | None = None
    structure: Structure | None = None  # of J, if it is square and sparse
    could_be_sparse: bool = static(False)  # if the user asked for that
    is_dense: bool = static(False)  # J is formed whatever its size
    is_lean: bool = static(False)  # the method was chosen for its small memory
    is_iteration: bool = static(False)  # F is G(x) - x, and the root is the limit of x <- G(x)
    dense_limit: int = static(sizes.MOST_UNKNOWNS)
    only_solver: int | None = static(None)  # of the fallbacks, if no other is to be compiled
    setup_passes: int = static(0)

    @property
    def x(self) -> Layout:
        return self.equations.signature.x

    @property
    def f(self) -> Layout:
        return self.equations.signature.f

    @property
    def eps(self) -> float:
        return self.equations.signature.eps

    @property
    def is_double(self) -> bool:
        """Whether all of x and the residual are in double precision."""
        return self.eps < 1e-10

    @property
    def is_square(self) -> bool:
        return self.f.size == self.x.size

    @property
    def primitives(self) -> frozenset[str]:
        return self.equations.function.program.primitives

    def has_vjp(self) -> bool:
        return self.equations.has_vjp()

    # The feasible set

    def x0(self) -> Vector:
        return self.project(self.x.pack(self.start))

    def project(self, x: Vector) -> Vector:
        return x if self.constraint is None else self.constraint.project(x)

    def is_held(self, x: Vector) -> Any:
        """Whether x is on a bound, in a square system. That leaves more equations than unknowns."""
        if isinstance(self.constraint, Box) and self.is_square and self.noise is None:
            return self.constraint.on_a_bound(x).any()
        return np.False_

    # The residual and its Jacobian

    def weighted(self, x: Vector) -> Vector:
        """The residual that methods see."""
        f = self.equations(x)
        return f if self.row_weights is None else self.row_weights * f

    def unweighted(self, f: Vector) -> Vector:
        return f if self.row_weights is None else f / self.row_weights

    def linearize(self, x: Vector, has_corners: Any = None) -> Linearization:
        """On a corner a difference is not linear, so products are taken beside it."""
        if has_corners is None or self.is_small or self.is_lean:
            return Linearization(self.weighted, x, self.primitives)
        point = Linearization(
            self.weighted, off_corner(x, self.project, has_corners), self.primitives
        )
        point.x = x
        point.f = when(has_corners, lambda _, go: self.weighted(not_before(go, x)[1]), point.f)
        return point

    @property
    def may_have_corners(self) -> bool:
        """Other functions need not wait for finite differences to be compiled."""
        return bool(self.primitives & STEEP)

    def jacobian(self, point: Linearization, is_formed: bool, has_corners: Any) -> LinearMap:
        """J, with finite differences in place of whatever autodiff makes NaN or infinite.

        Products are checked only if F is known to have corners. None says that it has none.
        """
        if self.is_lean and not is_formed:
            return point.as_lean_map(lambda x: off_corner(x, self.project, has_corners))
        J = point.as_map(self.approximate_inverse(point.x))
        J = J.formed() if is_formed else J
        return (
            J
            if has_corners is None
            else with_differences(J, self.weighted, self.project, has_corners)
        )

    def approximate_inverse(self, x: Vector) -> Operator | None:
        """The preconditioner at x, for weighted residuals."""
        if (function := self.preconditioner) is None:
            return None

        def inverse(r: Vector) -> Vector:
            arrays = function(*self.x.unpack(x), *self.f.unpack(self.unweighted(r)))
            return self.x.pack(arrays).like(x)

        return inverse

    # Its linear solvers

    @property
    def is_small(self) -> bool:
        """Whether J may be formed from the start."""
        if self.is_dense or self.structure is not None:
            return self.is_dense
        m, n = self.f.size, self.x.size
        fits = sizes.is_small(m, n, self.dense_limit, False)
        fits &= not self.is_lean or m * n <= sizes.TINY
        return fits and self.preconditioner is None and not self.is_explicitly_sharded

    @property
    def may_form_as_last_resort(self) -> bool:
        """On several devices the vectors may be sharded, and the mere option would gather them."""
        fits = self.dense_limit > 0 and self.f.size * self.x.size <= sizes.RESERVED
        return fits and jax.device_count() == 1 and not self.is_explicitly_sharded

    @property
    def is_explicitly_sharded(self) -> bool:
        types = self.equations.function.program.jaxpr.in_avals[-len(self.x.shapes) :]
        return any(axis for kind in types for axis in kind.sharding.spec)

    @property
    def calls_the_host(self) -> bool:
        return self.structure is not None and self.structure.core.needs_host

    def accurate_solvers(self) -> Fallbacks:
        if self.is_small:
            return Fallbacks.for_matrix(self.is_square, self.eps)
        return Fallbacks.for_accuracy(self.is_square, self.has_vjp(), self.structure)

    def factoring_at_once(self) -> System:
        """Without the Krylov solves that would go before sparse factors."""
        return replace(self, structure=self.structure and replace(self.structure, cost=None))

    # For the options of methods

    def key_at(self, step: Array) -> Array:
        return jax.random.fold_in(jax.random.key(0) if self.key is None else self.key, step)

    def for_each_row(self, values: PyTree, name: str) -> Vector:
        """From a scalar or a pytree like the residual."""
        rows = self.f.spread(values, name, self.equations.residual_like())
        if self.is_square and jax.sharding.get_abstract_mesh().explicit_axes:
            return rows.map(placed_like, self.x.pack(self.start))  # as `Equations` does
        return rows

    def positive_rows(self, values: PyTree, name: str) -> Vector:
        weights = self.for_each_row(values, name)
        invalid = weights.map(lambda weight: ~((weight > 0) & jnp.isfinite(weight))).any()
        if not isinstance(invalid, jax.core.Tracer) and invalid:
            raise ValueError(f"{name} must be positive and finite.")
        return weights

    def trace_with_args(
        self, function: Callable[..., Sequence[Array]], name: str, args: tuple, more: Sequence = ()
    ) -> Traced:
        """Trace `function(x, arrays like more, args)` as a function of x's arrays and those."""

        def build(arrays: list, rest: Skeleton) -> Traced:
            first, last = len(arrays), len(arrays) + len(self.start)

            def flat(*values: Array) -> Sequence[Array]:
                x = self.equations.x_tree(values[first:last])
                return function(x, values[last:], rest.fill(values[:first]))

            return trace(flat, name, [*self.start, *more], arrays)

        return with_args(build, args)
