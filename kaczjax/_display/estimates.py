"""Fitted values with their standard errors, as text."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_SHOWN = 50


def estimates(x: Any, covariance: Any) -> dict[str, str]:
    """From each unknown's name to its value and error."""
    errors = np.sqrt(np.diagonal(np.asarray(covariance)))
    pairs = zip(_entries(x), errors[:_MOST_SHOWN], strict=False)
    shown = {name: _with_error(value, error) for (name, value), error in pairs}
    if len(errors) > _MOST_SHOWN:
        shown["not_shown"] = str(len(errors) - _MOST_SHOWN)
    return shown


def standard_errors(x: Any, covariance: Any) -> Any:
    """A complex unknown has one for each part. Leaves that were no unknowns stay as they are."""
    variances, taken = jnp.diagonal(covariance, axis1=-2, axis2=-1), 0
    is_fixed = variances == 0  # where the root would have no derivative
    errors = jnp.where(is_fixed, 0, jnp.sqrt(jnp.where(is_fixed, 1, variances)))

    def part(like: Any) -> Any:
        nonlocal taken
        first, taken = taken, taken + math.prod(like.shape[errors.ndim - 1 :])
        return errors[..., first:taken].reshape(like.shape).astype(jnp.finfo(like.dtype).dtype)

    def of_leaf(leaf: Any) -> Any:
        if not is_unknown(leaf):
            return leaf
        return jax.lax.complex(part(leaf), part(leaf)) if jnp.iscomplexobj(leaf) else part(leaf)

    return jax.tree.map(of_leaf, x)


def goodness(norm: float, freedom: int) -> dict[str, str]:
    reduced = f"{norm * norm / freedom:.4g}" if freedom > 0 else "none"
    return {"reduced_chi_squared": reduced, "degrees_of_freedom": str(freedom)}


def is_unknown(leaf: Any) -> bool:
    """Whether this leaf of a solution's x was solved for."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _entries(x: Any) -> Iterator[tuple[str, float]]:
    for path, leaf in jax.tree.leaves_with_path(x):
        if not is_unknown(leaf):
            continue
        array = np.asarray(leaf)
        parts = (
            {".real": array.real, ".imag": array.imag} if array.dtype.kind == "c" else {"": array}
        )
        for suffix, part in parts.items():
            for index, value in np.ndenumerate(part):
                yield f"x{jax.tree_util.keystr(path)}{list(index) or ''}{suffix}", float(value)


def _with_error(value: float, error: float) -> str:
    """The value, as far as the second digit of its error."""
    digits = 7
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g} ± {error:#.2g}".replace(". ", " ").rstrip(".")
