"""The weights omega and the row norms of the paper's general framework."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._inputs.checks import check_count
from ..._inputs.tracing import Traced
from ..._linear.linearization import Linearization
from ..._linear.maps import squared_row_norms
from ..._linear.vector import Vector, ratio
from ..inputs.problem import Problem, read_weights

_PROBES = 17  # a prime, since stencils repeat at powers of two and ten


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weighting:
    """The default is the paper's weights in an adaptive step, where row norms cancel."""

    weights: Vector | None = None  # None for the paper's
    row_norms: Vector | Traced | None = None  # the user's
    probes: int = field(default=0, metadata={"static": True})

    def apply(
        self, problem: Problem, point: Linearization, block: Vector, f_block: Vector, unit: Array
    ) -> tuple[Vector, Array | None]:
        """u and c such that d = c J^T u / unit. `f_block` is f_B / unit."""
        if self.row_norms is None and not self.probes:
            return f_block, None
        squares = self._squared_norms(problem, point, unit)
        if self.weights is None:
            return f_block, ratio(1, squares.masked(block).sum())
        weighted = (self.weights * f_block).map(ratio, squares)
        return weighted, ratio(1, self.weights.masked(block).sum())

    def _squared_norms(self, problem: Problem, point: Linearization, unit: Array) -> Vector:
        norms = self.row_norms
        if norms is None:
            return squared_row_norms(lambda v: point.jvp(v) / unit, point.x, point.f, self.probes)
        if isinstance(norms, Traced):
            norms = Vector(tuple(norms(*problem.x.unpack(point.x))))
        if problem.row_weights is not None:
            norms = problem.row_weights * norms
        return (norms / unit).map(jnp.square)


def read_weighting(
    problem: Problem, args: tuple, weights: Any, row_norms: Any, always_needs_norms: bool
) -> Weighting:
    if isinstance(weights, str) and weights not in ("paper", "uniform"):
        raise ValueError(f'weights must be "paper", "uniform" or a pytree, not {weights!r}.')
    if isinstance(weights, str):
        weights = None if weights == "paper" else 1.0
    is_fixed = [
        isinstance(v, str | int | float | None) or getattr(v, "shape", None) == ()
        for v in (weights, row_norms)
    ]
    if problem.share < 1 and not all(is_fixed):
        raise ValueError(
            "With data, weights and row_norms cannot be arrays or functions. Use row_scale to "
            'weigh the rows, and "exact" or a number of probes for their norms.'
        )
    if weights is None and not always_needs_norms:
        if row_norms is not None:
            raise ValueError("row_norms has no effect here: with the paper's weights they cancel.")
        return Weighting()
    omega = None if weights is None else read_weights(problem, weights, "weights")

    if isinstance(row_norms, str):
        if row_norms != "exact":
            raise ValueError(
                f'row_norms must be "exact", a number of probes, a pytree or a function, '
                f"not {row_norms!r}."
            )
        return Weighting(omega, probes=problem.x.size)
    if row_norms is None or isinstance(row_norms, numbers.Integral):
        probes = _PROBES if row_norms is None else row_norms
        check_count("row_norms", probes, least=1)
        return Weighting(omega, probes=min(int(probes), problem.x.size))
    if not callable(row_norms):
        return Weighting(omega, read_weights(problem, row_norms, "row_norms"))

    def at(x: Any, _: Any, args: tuple) -> tuple[Array, ...]:
        return problem.for_each_row(row_norms(x, *args), "The result of row_norms").leaves

    return Weighting(omega, problem.trace_with_args(at, "row_norms", args))
