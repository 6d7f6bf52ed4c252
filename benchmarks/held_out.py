"""Ten systems from the literature that are only ever raced. No setting was chosen on them.

The formulas and starts were not checked against the papers that are named.
"""

import jax.numpy as jnp
import numpy as np


def shift(x, k):
    return jnp.pad(x, abs(k))[abs(k) + k :][: x.size]


def exponential_2(n):
    """La Cruz and Raydan (2003)."""

    def F(x):
        rows = jnp.arange(1.0, n + 1) / 10 * (jnp.expm1(x) + shift(x, -1))
        return rows.at[0].set(jnp.expm1(x[0]))

    return F, np.full(n, 1 / n)


def freudenstein_roth(n):
    """La Cruz, Martinez and Raydan (2006)."""

    def F(x):
        a, b = x.reshape(-1, 2).T
        return jnp.stack(
            [a + ((5 - b) * b - 2) * b - 13, a + ((b + 1) * b - 14) * b - 29], 1
        ).ravel()

    return F, np.resize([6.0, 3.0], n)


def valley(n):
    """Friedlander and others (1997): the tridimensional valley."""

    def F(x):
        a, b, c = x.reshape(-1, 3).T
        first = (1.003344481605351 * a - 3.344481605351171e-3 * a**3) * jnp.exp(-(a**2) / 100) - 1
        return jnp.stack([first, 10 * (jnp.sin(a) - b), 10 * (jnp.cos(a) - c)], 1).ravel()

    return F, np.resize([2.0, 1.0, 2.0], n - n % 3)


def penalty_1(n):
    """La Cruz, Martinez and Raydan (2006)."""
    return lambda x: jnp.append(1e-5**0.5 * (x[:-1] - 1), (x @ x / n - 1) / 4), np.full(n, 1 / 3)


def _chain(x):
    a, b = x[:-1], x[1:]
    return jnp.pad(4 * (a - b**2), (0, 1)) + jnp.pad(8 * b * (b**2 - a) - 2 * (1 - b), (1, 0))


def five_diagonal(n):
    """Li (1989)."""

    def F(x):
        ahead, behind = x[1:-1] - x[2:] ** 2, x[1:-1] ** 2 - x[:-2]
        return _chain(x) + jnp.pad(ahead, (0, 2)) + jnp.pad(behind, (2, 0))

    return F, np.full(n, -2.0)


def singular_broyden(n):
    """Gomes-Ruggiero, Martinez and Moretti (1992)."""
    return lambda x: ((3 - 2 * x) * x - shift(x, -1) - 2 * shift(x, 1) + 1) ** 2, np.full(n, -1.0)


def tridiagonal_exponential(n):
    """Bing and Lin (1991)."""

    def F(x):
        return x - jnp.exp(jnp.cos((shift(x, -1) + x + shift(x, 1)) / (n + 1)))

    return F, np.full(n, 1.5)


def _differences(padded):
    """On a square grid, h^2 times the Laplacian and 2 h times the two slopes."""
    east, west = padded[2:, 1:-1], padded[:-2, 1:-1]
    north, south = padded[1:-1, 2:], padded[1:-1, :-2]
    return east + west + north + south - 4 * padded[1:-1, 1:-1], east - west, north - south


def convection_diffusion_2d(n):
    """Kelley (1995), with C = 20."""
    m = round(n**0.5)
    s, t = np.meshgrid(*[np.arange(1, m + 1) / (m + 1)] * 2, indexing="ij")

    def operator(u):
        laplacian, across, along = _differences(jnp.pad(u, 1))
        return -laplacian + 10 / (m + 1) * u * (across + along)

    source = np.asarray(operator(10 * s * t * (1 - s) * (1 - t) * np.exp(s**4.5)))
    return lambda x: (operator(x.reshape(m, m)) - source).ravel(), np.zeros(m * m)


def porous_medium_2d(n):
    """Eisenstat and Walker (1996), with d = 50."""
    m = round(n**0.5)
    s, t = np.meshgrid(*[np.arange(1, m + 1) / (m + 1)] * 2, indexing="ij")

    def F(x):
        u = jnp.pad(x.reshape(m, m), 1, constant_values=((1, 0), (1, 0)))
        rows = _differences(u**2)[0] + 25 / (m + 1) * _differences(u**3)[1]
        return rows.at[0, 0].add(50 / (m + 1) ** 2).ravel()

    return F, (1 - s * t).ravel()


def carrier(n):
    """Carrier's boundary value problem (Bender and Orszag, 1978), with epsilon = 0.01."""
    t = np.linspace(-1, 1, n + 2)[1:-1]

    def F(x):
        curvature = shift(x, -1) - 2 * x + shift(x, 1)
        return 0.01 * (n + 1) ** 2 / 4 * curvature + 2 * (1 - t**2) * x + x**2 - 1

    return F, 2 * (t**2 - 1)


def systems(n):
    """(name, F, x0). Grids are smaller, as in the rest of the race."""
    chains = (exponential_2, five_diagonal, singular_broyden, tridiagonal_exponential)
    for build in (*chains, freudenstein_roth, valley, penalty_1):
        yield build.__name__, *build(n)
    for build in (carrier, convection_diffusion_2d, porous_medium_2d):
        yield build.__name__, *build(min(n, 8200))
