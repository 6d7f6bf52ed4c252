"""Thirteen square systems from the literature, at any size. Every F costs O(n).

Block systems round n down to whole blocks and PDEs to the nearest square grid, so take the
size from `x0.size`. The formulas were compared with public implementations, not with the papers
named as sources; those marked "partly checked" only in part.
"""

from collections.abc import Callable
from functools import wraps

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._system import System, check_size, index, interleave, repeat, shift

_LMR = "La Cruz, Martinez and Raydan (2006); La Cruz and Raydan (2003)"
_LV = "Luksan and Vlcek, report 767 (1999)"

SCALABLE: dict[str, Callable[[int], System]] = {}


def _register(build: Callable[[int], System]) -> Callable[[int], System]:
    @wraps(build)
    def checked(n: int) -> System:
        check_size(n, least=8)
        return build(n)

    SCALABLE[build.__name__] = checked
    return checked


@_register
def exponential_1(n: int) -> System:
    """The root is singular."""

    def F(x: Array) -> Array:
        e = jnp.expm1(x - 1)
        return (index(x) * (e - (x - 1))).at[0].set(e[0])

    return System(F, np.full(n, n / (n - 1)), _LMR, np.ones(n))


@_register
def trigexp(n: int) -> System:
    def F(x: Array) -> Array:
        a, b = x[:-1], x[1:]
        ahead = 3 * a**3 + 2 * b - 5 + jnp.sin(a - b) * jnp.sin(a + b)
        behind = 4 * b - 3 - a * jnp.exp(a - b)
        return jnp.pad(ahead, (0, 1)) + jnp.pad(behind, (1, 0))

    return System(F, np.zeros(n), f"{_LMR}; {_LV}; partly checked", np.ones(n))


@_register
def strictly_convex_2(n: int) -> System:
    return System(lambda x: index(x) / 10 * jnp.expm1(x), np.ones(n), _LMR, np.zeros(n))


@_register
def logarithmic(n: int) -> System:
    """F is NaN below x = -1."""
    return System(lambda x: jnp.log1p(x) - x / n, np.ones(n), _LMR, np.zeros(n))


@_register
def singular(n: int) -> System:
    def F(x: Array) -> Array:
        q = jnp.square(x) / 2
        return index(x) * x**3 / 3 + shift(q, 1) - q.at[0].set(0)

    return System(F, np.ones(n), _LMR, np.zeros(n))


@_register
def broyden_tridiagonal(n: int) -> System:
    """The coefficient is 0.5 where More, Garbow and Hillstrom have 2."""

    def F(x: Array) -> Array:
        return (3 - 0.5 * x) * x + 1 - shift(x, -1) - 2 * shift(x, 1)

    return System(F, np.full(n, -1.0), _LMR)


@_register
def extended_powell_singular(n: int) -> System:
    def F(x: Array) -> Array:
        a, b, c, d = x.reshape(-1, 4).T
        return interleave(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)

    x0 = repeat([3, -1, 0, 1], n - n % 4)
    return System(F, x0, "More, Garbow and Hillstrom (1981), problem 22", np.zeros_like(x0))


@_register
def troesch(n: int) -> System:
    """A boundary value problem in one dimension, with rho = 10."""

    def F(x: Array) -> Array:
        right = shift(x, 1).at[-1].set(1)
        return 2 * x - shift(x, -1) - right + 10 / (n + 1) ** 2 * jnp.sinh(10 * x)

    return System(F, np.zeros(n), f"{_LMR}; partly checked")


@_register
def countercurrent_reactors_1(n: int) -> System:
    """With alpha = 0.5."""

    def F(x: Array) -> Array:
        u, v = x.reshape(-1, 2).T
        return interleave(
            0.5 * shift(u, -1).at[0].set(1) - 0.5 * shift(u, 1) - u * (1 + 4 * v),
            0.5 * shift(v, -1) - 1.5 * shift(v, 1).at[-1].set(1) - v * (1 + 4 * u),
        )

    x0 = np.resize([0.1, 0.2, 0.3, 0.4, 0.5, 0.4, 0.3, 0.2], n - n % 2)
    return System(F, x0, f"{_LV}; partly checked")


@_register
def tridiagonal(n: int) -> System:
    def F(x: Array) -> Array:
        a, b = x[:-1], x[1:]
        return jnp.pad(4 * (a - b**2), (0, 1)) + jnp.pad(8 * b * (b**2 - a) - 2 * (1 - b), (1, 0))

    return System(F, np.full(n, 12.0), f"{_LV}; partly checked", np.ones(n))


@_register
def structured_jacobian(n: int) -> System:
    def F(x: Array) -> Array:
        tail = 3 * x[-5] - x[-4] - x[-3] + 0.5 * x[-2] - x[-1] + 1
        return (3 - 2 * x) * x - shift(x, -1) - 2 * shift(x, 1) + tail

    return System(F, np.full(n, -1.0), f"{_LV}; partly checked")


@_register
def bratu_2d(n: int) -> System:
    """With lambda = 6, times h^2, on the interior nodes."""
    m = round(n**0.5)
    h = 1 / (m + 1)

    def F(x: Array) -> Array:
        u = x.reshape(m, m)
        p = jnp.pad(u, 1)
        neighbours = p[1:-1, 2:] + p[1:-1, :-2] + p[2:, 1:-1] + p[:-2, 1:-1]
        return (4 * u - neighbours - 6 * h**2 * jnp.exp(u)).ravel()

    t = h * np.arange(1, m + 1)
    edge = np.minimum(t, 1 - t)
    return System(F, 6 / 7 * np.sqrt(np.minimum.outer(edge, edge)).ravel(), "MINPACK-2")


@_register
def brusselator_2d(n: int) -> System:
    """The steady state, on a periodic grid."""
    m = round((n / 2) ** 0.5)
    s, t = np.meshgrid(*[np.linspace(0, 1, m)] * 2)
    source = 5.0 * ((s - 0.3) ** 2 + (t - 0.6) ** 2 <= 0.1**2)

    def F(x: Array) -> Array:
        w = x.reshape(2, m, m)
        u, v = w
        laplacian = sum(jnp.roll(w, k, axis) for k in (1, -1) for axis in (1, 2)) - 4 * w
        exchange = u**2 * v - 3.4 * u
        reaction = jnp.stack([1 - u + exchange + jnp.asarray(source, x.dtype), -exchange])
        return (10 * (m - 1) ** 2 * laplacian + reaction).ravel()

    x0 = np.stack([22 * (t * (1 - t)) ** 1.5, 27 * (s * (1 - s)) ** 1.5]).ravel()
    return System(F, x0, "The constants of NonlinearSolve.jl's benchmark")
