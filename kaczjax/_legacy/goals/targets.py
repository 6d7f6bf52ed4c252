"""The residual norms at which a search stops: for a root, or at the noise level."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..inputs.problem import Problem


def root_tolerance(problem: Problem, start_norm: Array) -> Array:
    if problem.tolerances is None:
        return problem.smallness * jnp.minimum(1, start_norm)
    return problem.tolerances.atol + problem.tolerances.rtol * start_norm


def noise_target(problem: Problem) -> Any:
    return -1 if problem.noise is None else problem.noise.factor * problem.noise.level


def target(problem: Problem, start_norm: Array) -> Array:
    """The residual norm that a method must reach."""
    tolerance = root_tolerance(problem, start_norm)
    return tolerance if problem.noise is None else jnp.maximum(tolerance, noise_target(problem))
