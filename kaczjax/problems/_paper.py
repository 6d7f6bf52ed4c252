"""The five problems of Ding, Wang and Zou, arXiv:2603.26381, section 4."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._system import System, check_size, index, interleave, repeat

_PAPER = "Ding, Wang and Zou (arXiv:2603.26381)"
_KERNEL_ENTRIES_AT_ONCE = 2**20


def modified_rosenbrock(n: int) -> System:
    def F(x: Array) -> Array:
        a, b = x.reshape(-1, 2).T
        return interleave(1 / (1 + jnp.exp(-a)) - 0.73, 10 * (b - a**2))

    logit = np.log(0.73 / 0.27)
    return System(F, repeat([-1.8, -1], n), f"{_PAPER}, 4.1", repeat([logit, logit**2], n))


def cragg_levy(n: int) -> System:
    def F(x: Array) -> Array:
        a, b, c, d = x.reshape(-1, 4).T
        return interleave((jnp.exp(a) - b) ** 2, 10 * (b - c) ** 3, jnp.tan(c - d) ** 2, d - 1)

    return System(F, repeat([1, 2, 2, 2], n), f"{_PAPER}, 4.2", repeat([0, 1, 1, 1], n))


def h_equation(n: int, dense: bool = False) -> System:
    """Chandrasekhar's H-equation with c = 0.9: O(n log n) by FFT, or O(n^2) if `dense`."""
    check_size(n)
    hankel = _hankel_dense if dense else _hankel_by_fft(n)

    def F(u: Array) -> Array:
        # With midpoints t, t_i / (t_i + t_j) = (i - 1/2) / (i + j - 1).
        return u - 1 / (1 - 0.9 / (2 * n) * (index(u) - 0.5) * hankel(u))

    # The paper does not print this theta; it is the one that gives its table.
    return System(F, np.zeros(n), f"{_PAPER}, 4.3", theta=0.1)


def _hankel_dense(u: Array) -> Array:
    """sum_j u_j / (i + j - 1), a few rows at a time in both the forward and reverse pass."""
    j = index(u)
    row = jax.checkpoint(lambda i: (1 / (i + j - 1)) @ u)
    return jax.lax.map(row, j, batch_size=max(1, _KERNEL_ENTRIES_AT_ONCE // u.size))


def _hankel_by_fft(n: int) -> Callable[[Array], Array]:
    """The same sum as a convolution with the reversed vector."""
    spectrum = np.fft.rfft(1 / np.arange(1, 2 * n), 2 * n)

    def hankel(u: Array) -> Array:
        reversed_u = jnp.fft.rfft(u[::-1], 2 * n)
        product = reversed_u * jnp.asarray(spectrum, reversed_u.dtype)
        return jnp.fft.irfft(product, 2 * n)[n - 1 : 2 * n - 1]

    return hankel


def augmented_rosenbrock(n: int) -> System:
    def F(x: Array) -> Array:
        a, b, c, d = x.reshape(-1, 4).T
        # The paper prints 1 - 4a, but its table comes from 1 - a.
        return interleave(100 * (b - a**2), 1 - a, 1.25 * c - 0.25 * c**3, d)

    return System(F, repeat([-1.2, 1, -1, 20], n), f"{_PAPER}, 4.4", repeat([1, 1, 0, 0], n))


def powell_badly_scaled(n: int) -> System:
    def F(x: Array) -> Array:
        a, b = x.reshape(-1, 2).T
        return interleave(1e4 * a * b - 1, jnp.exp(-a) + jnp.exp(-b) - 1.0001)

    return System(F, repeat([0, 1], n), f"{_PAPER}, 4.5")


PAPER: dict[str, Callable[..., System]] = {
    build.__name__: build
    for build in (
        modified_rosenbrock,
        cragg_levy,
        h_equation,
        augmented_rosenbrock,
        powell_badly_scaled,
    )
}
