"""The residual norms at which a run stops. `_confirmation` has the rest of the default rule."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._inputs.problem import Problem


def aim(problem: Problem) -> float:
    """What the default rule calls small."""
    return 1e-10 if problem.is_double else 1e-6


def root_tolerance(problem: Problem, start_norm: Array) -> Array:
    if problem.tolerances is None:
        return aim(problem) * jnp.minimum(1, start_norm)
    return problem.tolerances.atol + problem.tolerances.rtol * start_norm


def noise_target(problem: Problem) -> Any:
    return -1 if problem.noise is None else problem.noise.factor * problem.noise.level


def target(problem: Problem, start_norm: Array) -> Array:
    """The residual norm that a method must reach."""
    tolerance = root_tolerance(problem, start_norm)
    return tolerance if problem.noise is None else jnp.maximum(tolerance, noise_target(problem))
