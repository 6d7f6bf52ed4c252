"""Everything that defines one solve, in canonical form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._inputs.arrays import as_arrays
from ..._inputs.checks import as_scalar, check_not_negative, check_number
from ..._inputs.constraints import Box, Constraint, read_constraint
from ..._inputs.equations import Equations, prepare, with_args
from ..._inputs.layout import Layout, PyTree, Skeleton, owned, stack_number_lists
from ..._inputs.tracing import Traced, trace
from ..._linear import sizes
from ..._linear.linearization import Linearization
from ..._linear.maps import TERM_PROBES, LinearMap
from ..._linear.sparse.structure import Structure
from ..._linear.vector import Operator, Vector
from ..._shards import Axes, placed_like
from ..._transforms import bounded_jit, constant, is_traced
from ..linear.refinement import Policy
from ..linear.scaling import reciprocal_norms
from .data.reading import Sampling, prepare_with_data
from .data.table import Table
from .losses import Loss


class Tolerances(NamedTuple):
    atol: Array
    rtol: Array


class Noise(NamedTuple):
    level: Array
    factor: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    equations: Equations
    start: Sequence[Array]
    tolerances: Tolerances | None  # None asks for the default rule
    noise: Noise | None
    constraint: Constraint | None = None
    row_weights: Vector | None = None
    preconditioner: Traced | None = None
    known_root: Vector | None = None
    key: Array | None = None
    structure: Structure | None = None
    table: Table | None = None
    least_gain: Array | None = None  # a fit's `rtol`
    gram: Any = field(default=None, metadata={"static": True})  # a fit's sparse J^T J; see `Gram`
    factors_at_once: bool = field(default=False, metadata={"static": True})  # that, at any cost
    loss: Loss | None = None
    has_gaps: bool = field(default=False, metadata={"static": True})  # rows of weight zero, perhaps
    has_edges: bool = field(default=False, metadata={"static": True})  # of F's domain, on bounds
    share: float = field(default=1.0, metadata={"static": True})  # of the data's rows, that it has
    is_fit: bool = field(default=False, metadata={"static": True})  # so a minimum is sought
    finds_noise: bool = field(default=False, metadata={"static": True})  # by rows kept out
    could_be_sparse: bool = field(default=False, metadata={"static": True})  # if asked to
    is_dense: bool = field(default=False, metadata={"static": True})  # whatever its size
    dense_limit: int = field(default=sizes.MOST_UNKNOWNS, metadata={"static": True})
    inner_rows: int = field(default=0, metadata={"static": True})  # that its equations sum over
    setup_passes: int = field(default=0, metadata={"static": True})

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
    def smallness(self) -> float:
        """What the default rule calls small."""
        return 1e-10 if self.is_double else 1e-6

    @property
    def uses_default_rule(self) -> bool:
        return self.tolerances is None

    @property
    def has_norm_target(self) -> bool:
        """Whether success can be read off the residual's norm."""
        return not self.is_fit and (self.tolerances is not None or self.noise is not None)

    @property
    def calls_the_host(self) -> bool:
        is_factored_there = self.structure is not None and self.structure.core.needs_host
        is_factored_there |= self.gram is not None
        return is_factored_there or (self.table is not None and self.table.is_on_host)

    @property
    def primitives(self) -> frozenset[str]:
        return self.equations.function.program.primitives

    @property
    def is_square(self) -> bool:
        return self.f.size == self.x.size

    def x0(self) -> Vector:
        return self.project(self.x.pack(self.start))

    def zero_residual(self, zero: Vector) -> Vector:
        """Zeros in the residual's shapes, from zeros in those of x."""
        if self.is_square:
            return zero
        return jax.eval_shape(self.equations, zero).zeros()

    @property
    def is_sparse(self) -> bool:
        return self.structure is not None or self.gram is not None

    @property
    def is_small(self) -> bool:
        """Whether to form the Jacobian rather than iterate."""
        if self.is_dense or self.is_sparse:
            return self.is_dense
        rows = 0 if self.is_fit and self.is_chunked else self.f.size  # it holds only a chunk's
        fits = sizes.is_small(rows, self.x.size, self.dense_limit, self.is_fit)
        return fits and self.preconditioner is None and not self.is_explicitly_sharded

    @property
    def is_explicitly_sharded(self) -> bool:
        types = self.equations.function.program.jaxpr.in_avals[-len(self.x.shapes) :]
        return any(axis for kind in types for axis in kind.sharding.spec)

    @property
    def may_form_as_last_resort(self) -> bool:
        """On several devices the vectors may be sharded, and the mere option would gather them."""
        return self.dense_limit > 0 and jax.device_count() == 1 and not self.is_explicitly_sharded

    def policy(self, least_squares: bool) -> Policy:
        may_form_matrix = (
            self.may_form_as_last_resort and self.f.size * self.x.size <= sizes.RESERVED
        )
        return Policy(self.eps, least_squares, may_form_matrix, self.structure)

    def formed(self, jacobian: LinearMap) -> LinearMap:
        """The map as a `Matrix`, if the problem is small."""
        return jacobian.formed() if self.is_small else jacobian

    def has_vjp(self) -> bool:
        return (self.equations if self.table is None else self.table.chunk).has_vjp()

    @property
    def is_chunked(self) -> bool:
        """Whether F is given only some rows of the data at a time."""
        return self.table is not None and self.table.batch is not None

    @property
    def is_sampled(self) -> bool:
        return self.is_chunked and not self.is_fit

    def matrix_passes(self) -> int:
        """A bound on the passes for a dense Jacobian, which may have to be built from vjps."""
        by_rows = "custom_vjp_call" in self.primitives
        return max(self.x.size, self.f.size if by_rows else 0)

    def project(self, x: Vector) -> Vector:
        return x if self.constraint is None else self.constraint.project(x)

    def is_held(self, x: Vector) -> Any:
        """Whether x is on a bound, in a square system. That leaves more equations than unknowns."""
        if isinstance(self.constraint, Box) and self.is_square and self.noise is None:
            return self.constraint.on_a_bound(x).any()
        return np.False_

    def weighted(self, x: Vector) -> Vector:
        """The residual that methods see."""
        if not self.has_edges:
            return self.weigh(self.equations(x))
        # On a bound, zero times an infinite slope can be anything, as in cos(sqrt(x)) at 0. The
        # slope that counts is the limit from inside.
        assert isinstance(self.constraint, Box)
        inside = self.equations(x + constant(self.constraint.inward(x, self.eps)))
        return self.weigh(constant(self.equations(x)) + (inside - constant(inside)))

    def weigh(self, f: Vector) -> Vector:
        f = f if self.row_weights is None else self.row_weights * self.without_gaps(f)
        return f if self.loss is None else f.map(self.loss)

    @property
    def is_weighted(self) -> bool:
        return self.row_weights is not None or self.loss is not None

    def without_gaps(self, f: Vector) -> Vector:
        """With zeros for the rows that are left out."""
        if not self.has_gaps:
            return f
        assert self.row_weights is not None
        return f.masked(self.row_weights.map(lambda weight: weight != 0))

    def fixed(self) -> Array | None:
        """Which unknowns have equal bounds; None if it is known that none has."""
        box = self.constraint
        if isinstance(box, Box) and box.may_be_flat:
            return box.lower.ravel() == box.upper.ravel()
        return None

    def linearize(self, x: Vector) -> Linearization:
        return Linearization(self.weighted, x, self.primitives)

    def unweighted(self, f: Vector) -> Vector:
        """This does not undo a fit's gaps or its loss."""
        return f if self.row_weights is None else f / self.row_weights

    def plain(self, x: Vector, weighted: Vector) -> Vector:
        """The residual at x as F gives it, in the rows that count."""
        if self.loss is None and not self.has_gaps:
            return self.unweighted(weighted)
        return self.without_gaps(self.equations(x))  # XLA evaluates F only once

    def approximate_inverse(self, x: Vector) -> Operator | None:
        """The preconditioner at x, for unweighted residuals."""
        function = self.preconditioner
        if function is None:
            return None
        return lambda r: self.x.pack(function(*self.x.unpack(x), *self.f.unpack(r))).like(x)

    def key_at(self, step: Array) -> Array:
        return jax.random.fold_in(jax.random.key(0) if self.key is None else self.key, step)

    def for_each_row(self, values: PyTree, name: str) -> Vector:
        """From a scalar or a pytree like the residual."""
        rows = self.f.spread(values, name, self.equations.residual_like())
        if self.is_square and jax.sharding.get_abstract_mesh().explicit_axes:
            return rows.map(placed_like, self.x.pack(self.start))  # as `Equations` does
        return rows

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


def read_problem(
    F: Callable[..., Any],
    x0: PyTree,
    args: tuple,
    sampling: Sampling | None,
    axes: Axes,
    is_fit: bool,
    *,
    has_aux: bool,
    atol: Any,
    rtol: Any,
    noise_level: Any,
    noise_factor: Any,
    bounds: Any,
    project: Callable[[PyTree], PyTree] | None,
    row_scale: Any,
    preconditioner: Callable[..., PyTree] | None,
    known_root: PyTree,
    key: Array | None,
) -> Problem:
    extra_order = int(is_fit)  # of the derivatives that are taken of F, beyond the first
    if sampling is None:
        equations, start, table = *prepare(F, x0, args, has_aux, None, axes, extra_order), None
    else:
        equations, start, table = prepare_with_data(
            F, x0, args, has_aux, sampling, axes, extra_order
        )
    layout = equations.signature.x
    problem = Problem(
        equations,
        start,
        _read_tolerances(atol, rtol, layout.dtype),
        _read_noise(noise_level, noise_factor, layout.dtype),
        read_constraint(bounds, project, equations, start, is_fit),
        key=None if key is None else _read_key(key),
        table=table,
        is_fit=is_fit,
        finds_noise=sampling is not None and sampling.keeps_rows_out,
    )
    if row_scale is not None:
        problem = _with_row_scale(problem, row_scale)
    if preconditioner is not None:
        problem = replace(
            problem, preconditioner=_read_preconditioner(problem, preconditioner, args)
        )
    if known_root is not None:
        arrays = layout.match(known_root, "known_root", start)
        problem = replace(problem, known_root=layout.pack(arrays))
    return problem


def _read_tolerances(atol: Any, rtol: Any, dtype: np.dtype) -> Tolerances | None:
    if atol is None and rtol is None:
        return None
    atol, rtol = (0.0 if value is None else value for value in (atol, rtol))
    check_not_negative("atol", atol)
    check_not_negative("rtol", rtol)
    return Tolerances(as_scalar(atol, dtype), as_scalar(rtol, dtype))


def _read_noise(level: Any, factor: Any, dtype: np.dtype) -> Noise | None:
    if level is None:
        if factor is not None:
            raise ValueError("noise_factor has no effect without noise_level.")
        return None
    factor = 1.1 if factor is None else factor
    check_not_negative("noise_level", level)
    check_number("noise_factor", factor, "finite and at least 1", lambda v: 1 <= v < np.inf)
    return Noise(as_scalar(level, dtype), as_scalar(factor, dtype))


def _read_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(owned(key))
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


def read_weights(problem: Problem, values: PyTree, name: str) -> Vector:
    weights = problem.for_each_row(values, name)
    invalid = weights.map(lambda weight: ~((weight > 0) & jnp.isfinite(weight))).any()
    if not is_traced(invalid) and invalid:
        raise ValueError(f"{name} must be positive and finite.")
    return weights


def _with_fit_weights(problem: Problem, values: PyTree) -> Problem:
    given = jax.tree.leaves(values := as_arrays(values))
    known = [np.asarray(weights) for weights in given if not is_traced(weights)]
    problem = replace(problem, row_weights=problem.for_each_row(values, "row_scale"))
    if not all(np.all((weights >= 0) & np.isfinite(weights)) for weights in known):
        raise ValueError("row_scale must be positive and finite, or zero to leave a row out.")
    if len(known) == len(given) and not any(map(np.any, known)):
        raise ValueError("row_scale is zero in every row, which leaves nothing to fit.")
    return replace(problem, has_gaps=len(known) < len(given) or not all(map(np.all, known)))


def _with_row_scale(problem: Problem, row_scale: Any) -> Problem:
    if problem.is_fit:
        return _with_fit_weights(problem, row_scale)
    if not isinstance(row_scale, str):
        return replace(problem, row_weights=read_weights(problem, row_scale, "row_scale"))
    if row_scale != "auto":
        raise ValueError(f'row_scale must be "auto" or a pytree of weights, not {row_scale!r}.')
    passes = 1 + min(TERM_PROBES, problem.x.size)
    return replace(problem, row_weights=_probe_rows(constant(problem)), setup_passes=passes)


@bounded_jit
def _probe_rows(problem: Problem) -> Vector:
    point = problem.linearize(problem.x0())
    weights, typical, _ = reciprocal_norms(point.as_map().terms(point.x.ones())[0])
    return (weights / typical).map(lambda w: jnp.minimum(w, jnp.finfo(w.dtype).max ** 0.25))


def _read_preconditioner(problem: Problem, preconditioner: Any, args: tuple) -> Traced:
    if not callable(preconditioner):
        raise TypeError("preconditioner must be a function (x, r, *args) -> approximate J^-1 r.")
    if problem.table is not None:
        raise ValueError(
            "A preconditioner acts on all rows at once, so it cannot be used with data."
        )
    if not problem.is_square:
        raise ValueError(
            "A preconditioner needs a square system, but F has "
            f"{problem.f.size} equations in {problem.x.size} unknowns."
        )

    def apply(x: PyTree, r: Sequence[Array], args: tuple) -> list[Array]:
        result = preconditioner(x, problem.f.skeleton.fill(r), *args)
        arrays = problem.x.skeleton.take(stack_number_lists(result))
        if tuple(map(jnp.shape, arrays)) != problem.x.shapes:
            raise ValueError("preconditioner must return a pytree with the shapes of x0.")
        return arrays

    return problem.trace_with_args(apply, "preconditioner", args, problem.equations.residual_like())
