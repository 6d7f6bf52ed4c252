"""Check the arguments that describe a system, and make its `System`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.maps import TERM_PROBES
from .._linear.scaling import reciprocal_norms
from .._linear.vector import Vector
from .._shards import Axes
from .._transforms import bounded_jit, constant
from .checks import as_scalar, check_not_negative, check_number
from .constraints import read_constraint
from .equations import prepare
from .layout import PyTree, owned, stack_number_lists
from .system import Noise, System
from .tracing import Traced


def read_system(
    F: Callable[..., Any],
    x0: PyTree,
    args: tuple,
    axes: Axes,
    *,
    has_aux: bool,
    noise_level: Any,
    noise_factor: Any,
    bounds: Any,
    project: Callable[[PyTree], PyTree] | None,
    row_scale: Any,
    preconditioner: Callable[..., PyTree] | None,
    key: Array | None,
) -> System:
    if isinstance(noise_level, str):
        raise ValueError(
            'noise_level="auto" keeps some rows out of the steps, so it needs them as data.'
            if noise_level == "auto"
            else f'noise_level must be a number or "auto", not {noise_level!r}.'
        )
    equations, start = prepare(F, x0, args, has_aux, None, axes)
    system = System(
        equations,
        start,
        _read_noise(noise_level, noise_factor, equations.signature.x.dtype),
        read_constraint(bounds, project, equations, start, False),
        key=None if key is None else _read_key(key),
    )
    if row_scale is not None:
        system = _with_row_scale(system, row_scale)
    if preconditioner is not None:
        system = replace(system, preconditioner=_read_preconditioner(system, preconditioner, args))
    return system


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


def _with_row_scale(system: System, row_scale: Any) -> System:
    if not isinstance(row_scale, str):
        return replace(system, row_weights=system.positive_rows(row_scale, "row_scale"))
    if row_scale != "auto":
        raise ValueError(f'row_scale must be "auto" or a pytree of weights, not {row_scale!r}.')
    passes = 1 + min(TERM_PROBES, system.x.size)
    return replace(system, row_weights=_probe_rows(constant(system)), setup_passes=passes)


@bounded_jit
def _probe_rows(system: System) -> Vector:
    point = system.linearize(system.x0())
    weights, typical, _ = reciprocal_norms(point.as_map().terms(point.x.ones())[0])
    return (weights / typical).map(lambda w: jnp.minimum(w, jnp.finfo(w.dtype).max ** 0.25))


def _read_preconditioner(system: System, preconditioner: Any, args: tuple) -> Traced:
    if not callable(preconditioner):
        raise TypeError("preconditioner must be a function (x, r, *args) -> approximate J^-1 r.")
    if not system.is_square:
        raise ValueError(
            "A preconditioner needs a square system, but F has "
            f"{system.f.size} equations in {system.x.size} unknowns."
        )

    def apply(x: PyTree, r: Sequence[Array], args: tuple) -> list[Array]:
        result = preconditioner(x, system.f.skeleton.fill(r), *args)
        arrays = system.x.skeleton.take(stack_number_lists(result))
        if tuple(map(jnp.shape, arrays)) != system.x.shapes:
            raise ValueError("preconditioner must return a pytree with the shapes of x0.")
        return arrays

    return system.trace_with_args(apply, "preconditioner", args, system.equations.residual_like())
