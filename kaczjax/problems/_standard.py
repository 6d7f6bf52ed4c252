"""The 23 small square systems of Burkardt's test_nonlin (1-14 come from MINPACK).

Formulas, sizes and starts follow SciML's NonlinearProblemLibrary
(SciML/DiffEqProblemLibrary.jl, commit 3a01732). Where that library departs from
the textbook problem, it is followed here so that results stay comparable: see
watson, chebyquad, discrete_integral and chandrasekhar.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._system import System, index, shift


def generalized_rosenbrock(x: Array) -> Array:
    return jnp.concatenate([1 - x[:1], 10 * (x[1:] - x[:-1] ** 2)])


def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def wood(x: Array) -> Array:
    u, v = x[0::2], x[1::2]
    valley = jnp.array([200, 180], x.dtype) * (v - u**2)
    odd = u - 1 - u * valley
    even = valley + 20.2 * (v - 1) + 19.8 * (v[::-1] - 1)
    return jnp.stack([odd, even], axis=1).ravel()


def helical_valley(x: Array) -> Array:
    a, b, c = x
    turn = jnp.arctan2(b, a) / (2 * np.pi)
    turn = jnp.where(turn < -0.25, turn + 1, turn)  # branch [-1/4, 3/4)
    return jnp.stack([10 * (c - 10 * turn), 10 * (jnp.sqrt(a**2 + b**2) - 1), c])


def watson(x: Array) -> Array:
    # Not the gradient of Watson's sum of squares: the library weights by k where
    # that has k - 1, and adds x2 - x2^2 - 1 to row 2 where that has x2 - x1^2 - 1.
    k = index(x)
    t = jnp.arange(1, 30, dtype=x.dtype)[:, None] / 29
    lowered = t ** (k - 2)[None]
    p = (t * lowered) @ x
    r = lowered[:, 1:] @ (k * x)[1:] - p**2 - 1
    extra = jnp.stack([x[0] * (3 - 2 * x[1] + 2 * x[0] ** 2), x[1] - x[1] ** 2 - 1])
    return r @ (lowered * (k[None] - 2 * t * p[:, None])) + jnp.pad(extra, (0, x.size - 2))


def chebyquad(x: Array) -> Array:
    # Posed on [-1, 1], not MINPACK's [0, 1]: mean of T_k at the nodes minus its exact mean.
    T = [jnp.ones_like(x), x]
    while len(T) <= x.size:
        T.append(2 * x * T[-1] - T[-2])
    exact = [0 if k % 2 else 1 / (1 - k * k) for k in range(1, x.size + 1)]
    return jnp.stack(T[1:]).mean(axis=1) - jnp.array(exact, x.dtype)


def brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + x.sum() - (x.size + 1), x.prod() - 1)


def discrete_boundary_value(x: Array) -> Array:
    h = 1 / (x.size + 1)
    return 2 * x - shift(x, -1) - shift(x, 1) + h**2 / 2 * (x + h * index(x) + 1) ** 3


def discrete_integral(x: Array) -> Array:
    # The library counts the j = k term in both partial sums; MINPACK counts it once.
    h = 1 / (x.size + 1)
    t = h * index(x)
    green = jnp.minimum(t[:, None], t[None]) - jnp.outer(t, t)
    return x + h / 2 * (green + jnp.diag(t * (1 - t))) @ (x + t + 1) ** 3


def trigonometric(x: Array) -> Array:
    versine = 1 - jnp.cos(x)
    return versine.sum() + index(x) * versine - jnp.sin(x)


def variably_dimensioned(x: Array) -> Array:
    k = index(x)
    s = k @ (x - 1)
    return x - 1 + k * (s + 2 * s**3)


def broyden_tridiagonal(x: Array) -> Array:
    return (3 - 2 * x) * x + 1 - shift(x, -1) - 2 * shift(x, 1)


def broyden_banded(x: Array) -> Array:
    g = x * (1 + x)
    return x * (2 + 5 * x**2) + 1 - sum(shift(g, k) for k in (-5, -4, -3, -2, -1, 1))


def hammarling(x: Array) -> Array:
    # X X = 1e-4 I + e1 e2^T, with X stored row by row.
    m = round(x.size**0.5)
    X = x.reshape(m, m)
    return (X @ X - (1e-4 * jnp.eye(m, dtype=x.dtype)).at[0, 1].set(1)).ravel()


def dennis_schnabel(x: Array) -> Array:
    return jnp.stack([x.sum() - 3, x @ x - 9])


def sample_18(x: Array) -> Array:
    # g(t) = (1 - exp(-t^2)) / t, continued by g(0) = 0, g'(0) = 1. Both axes are roots.
    safe = jnp.where(x == 0, 1, x)
    g = jnp.where(x == 0, x, -jnp.expm1(-(safe**2)) / safe)
    return jnp.stack([x[1] ** 2, x[0]]) * g


def sample_19(x: Array) -> Array:
    return x * (x @ x)


def scalar_cubic(x: Array) -> Array:
    return x * (x - 5) ** 2


def freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])


def boggs(x: Array) -> Array:
    a, b = x
    return jnp.stack([a**2 - b + 1, a - jnp.cos(np.pi / 2 * b)])


def chandrasekhar(x: Array) -> Array:
    # c = 0.9. The library's nodes are i / n, not the midpoints (i - 1/2) / n.
    mu = index(x)[:, None] / x.size
    return x - 1 / (1 - 0.9 / (2 * x.size) * (mu / (mu + mu.T)) @ x)


_k = np.arange(1, 11)
_parabola = _k / 11 * (_k / 11 - 1)

# name: (F, start, a root if one is known in closed form)
_TABLE: dict[str, tuple[Callable[[Array], Array], Any, Any]] = {
    "generalized_rosenbrock": (generalized_rosenbrock, [-1.2] + [1] * 9, [1] * 10),
    "powell_singular": (powell_singular, [3, -1, 0, 1], [0] * 4),
    "powell_badly_scaled": (powell_badly_scaled, [0, 1], None),
    "wood": (wood, [-3, -1, -3, -1], [1] * 4),
    "helical_valley": (helical_valley, [-1, 0, 0], [1, 0, 0]),
    "watson": (watson, [0, 0], None),
    "chebyquad": (chebyquad, [0, 2 / 3], [-(3**-0.5), 3**-0.5]),
    "brown_almost_linear": (brown_almost_linear, [0.5] * 10, [1] * 10),
    "discrete_boundary_value": (discrete_boundary_value, _parabola, None),
    "discrete_integral": (discrete_integral, _parabola, None),
    "trigonometric": (trigonometric, [0.1] * 10, [0] * 10),
    "variably_dimensioned": (variably_dimensioned, 1 - _k / 10, [1] * 10),
    "broyden_tridiagonal": (broyden_tridiagonal, [-1] * 10, None),
    "broyden_banded": (broyden_banded, [-1] * 10, None),
    "hammarling_2x2": (hammarling, np.eye(2).ravel(), [0.01, 50, 0, 0.01]),
    "hammarling_3x3": (hammarling, np.eye(3).ravel(), [0.01, 50, 0, 0, 0.01, 0, 0, 0, 0.01]),
    "dennis_schnabel": (dennis_schnabel, [1, 5], [0, 3]),
    "sample_18": (sample_18, [2, 2], [0, 0]),
    "sample_19": (sample_19, [3, 3], [0, 0]),
    "scalar_cubic": (scalar_cubic, [1], [5]),
    "freudenstein_roth": (freudenstein_roth, [0.5, -2], [5, 4]),
    "boggs": (boggs, [1, 0], [0, 1]),
    "chandrasekhar": (chandrasekhar, [1] * 10, None),
}

STANDARD: dict[str, System] = {
    name: System(
        F,
        np.array(x0, dtype=float),
        f"Burkardt's test_nonlin, problem {number}, as in SciML's NonlinearProblemLibrary",
        None if root is None else np.array(root, dtype=float),
    )
    for number, (name, (F, x0, root)) in enumerate(_TABLE.items(), start=1)
}
