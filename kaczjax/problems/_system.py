"""What a test system is, and the array helpers that the systems share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True, eq=False)
class System:
    """A test system. `F` can be jitted and keeps the dtype of its argument.

    Attributes:
        F: The residual function.
        x0: The usual start, in float64.
        source: Where the system comes from.
        root: One root, where it is known; for an inverse problem, the truth behind the data.
            There may be other roots, so judge a solver by its residual.
        theta: The greedy threshold that goes with the system in the paper's tables.
        noise_level: The 2-norm of the noise in the data of an inverse problem.
    """

    F: Callable[[Array], Array]
    x0: np.ndarray
    source: str
    root: np.ndarray | None = None
    theta: float = 0.5
    noise_level: float | None = None


def index(x: Array) -> Array:
    """1, ..., n in the dtype of x."""
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def shift(x: Array, k: int) -> Array:
    """The vector with entries x[i + k], zero beyond either end."""
    return jnp.pad(x, abs(k))[abs(k) + k :][: x.size]


def interleave(*rows: Array) -> Array:
    return jnp.stack(rows, axis=1).ravel()


def check_size(n: int, least: int = 1, multiple: int = 1) -> None:
    if not isinstance(n, int | np.integer) or n < least:
        raise ValueError(f"The size must be an integer of at least {least}, not {n!r}.")
    if n % multiple:
        raise ValueError(f"The size must be a multiple of {multiple}, not {n}.")


def repeat(block: Sequence[float], n: int) -> np.ndarray:
    """The block, repeated to length n."""
    check_size(n, len(block), len(block))
    return np.tile(np.array(block, dtype=float), n // len(block))
