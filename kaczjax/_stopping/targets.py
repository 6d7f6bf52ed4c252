"""The levels at which a search or the default rule stops."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inputs.system import System

ACCEPTABLE = 1e-3  # the error of a root, if noise allows no better
_SLOW = 100  # steps


class Tolerances(NamedTuple):
    atol: Array
    rtol: Array


def tolerance(system: System) -> float:
    """The error of a root, under the default rule."""
    return 1e-9 if system.is_double else 1e-5


def smallness(system: System) -> float:
    """The |F|, and the share of the first, at which the default rule takes over from a search."""
    return 1e-10 if system.is_double else 1e-6


def root_target(
    system: System, given: Tolerances | None, start_norm: Array, steps: Any = 0
) -> Array:
    if given is None:  # corrections relieve a slow search sooner
        slowness = (jnp.asarray(steps, start_norm.dtype) * (1 / _SLOW)) ** 4
        relief = jnp.clip(slowness, 1, smallness(system) ** -0.4)
        return smallness(system) * jnp.minimum(1, start_norm) * relief
    return given.atol + given.rtol * start_norm


def noise_target(system: System) -> Any:
    return -1 if system.noise is None else system.noise.factor * system.noise.level
