"""A minimiser is a root of the gradient, so the same rule gives its derivative."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._derivatives.failures import only_if
from ..._inputs.constraints import Box
from ..._inputs.equations import Equations
from ..._inputs.tracing import Program
from ..._linear.vector import Vector
from ..._transforms import is_traced
from ..inputs.problem import Problem
from ..linear.pseudoinverse import LinearSettings
from .implicit import differentiable_root


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Gradient:
    """Stands in for a traced F. Its Jacobian is the Hessian, with units for unknowns on a bound."""

    fit: Problem  # with only what its minimum depends on

    @property
    def program(self) -> Program:
        return self.fit.equations.function.program

    def __call__(self, *arrays: Array) -> list[Array]:
        layout, box = self.fit.x, self.fit.constraint
        assert box is None or isinstance(box, Box)
        x = layout.pack(arrays)
        point = self.fit.linearize(self.fit.project(x))
        gradient = point.pull_back(point.f)
        if box is not None:
            gradient = box.on_a_bound(x).map(jnp.where, x - lax.stop_gradient(x), gradient)
        return layout.unpack(gradient)


def differentiable_minimum(
    problem: Problem, x: Vector, found: Array, settings: LinearSettings
) -> tuple[Vector, Any]:
    """As `differentiable_root`, where `found` says that x is an isolated minimiser."""
    if not is_traced(problem):
        return x, None
    kept = {
        name: getattr(problem, name) for name in ("constraint", "row_weights", "loss", "has_gaps")
    }
    gradient = _Gradient(Problem(problem.equations, (), None, None, **kept))
    signature = problem.equations.signature
    equations = Equations(gradient, signature._replace(f=signature.x))  # type: ignore[arg-type]
    # A fit that holds J can afford as much again, to take the Hessian's products side by side.
    inner_rows = 0 if problem.is_small and not problem.is_chunked else problem.f.size
    stationary = replace(
        problem,
        equations=equations,
        constraint=None,
        row_weights=None,
        table=None,
        loss=None,
        has_gaps=False,
        inner_rows=inner_rows,
    )
    x, mark = differentiable_root(stationary, x, found, settings)
    return only_if(found, problem.project(x)), mark
