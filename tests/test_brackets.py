"""One equation whose bounds give it opposite signs always solves, unless it is not continuous."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import DTYPES, one_of, quiet_solve
from numpy.testing import assert_allclose

import kaczjax

TERMS = np.arange(1.0, 21)

# Alefeld, Potra and Shi (1995), as (F, [(n, lower, upper), ...]).
CLASSIC = [
    (lambda x, n: jnp.sin(x) - x / 2, [(0, np.pi / 2, np.pi)]),
    (
        lambda x, n: -2 * jnp.sum((2 * TERMS - 5) ** 2 / (x - TERMS**2) ** 3),
        [(0, k**2 + 1e-9, (k + 1) ** 2 - 1e-9) for k in range(1, 11)],
    ),
    (lambda x, n: -40 * n * x * jnp.exp(-n * x), [(n, -9, 31) for n in (1, 2, 3)]),
    (lambda x, n: x**n - 0.2, [(n, 0, 5) for n in range(4, 13, 2)]),
    (
        lambda x, n: x**n - 1,
        [(n, 0, 5) for n in range(4, 13, 2)] + [(n, -0.95, 4.05) for n in range(8, 15, 2)],
    ),
    (lambda x, n: jnp.sin(x) - 0.5, [(0, 0, 1.5)]),
    (
        lambda x, n: 2 * x * jnp.exp(-n) - 2 * jnp.exp(-n * x) + 1,
        [(n, 0, 1) for n in (*range(1, 6), *range(20, 101, 20))],
    ),
    (lambda x, n: (1 + (1 - n) ** 2) * x - (1 - n * x) ** 2, [(n, 0, 1) for n in (5, 10, 20)]),
    (lambda x, n: x**2 - (1 - x) ** n, [(n, 0, 1) for n in (2, 5, 10, 15, 20)]),
    (
        lambda x, n: (1 + (1 - n) ** 4) * x - (1 - n * x) ** 4,
        [(n, 0, 1) for n in (1, 2, 4, 5, 8, 15, 20)],
    ),
    (lambda x, n: jnp.exp(-n * x) * (x - 1) + x**n, [(n, 0, 1) for n in (1, 5, 10, 15, 20)]),
    (lambda x, n: (n * x - 1) / ((n - 1) * x), [(n, 0.01, 1) for n in (2, 5, 15, 20)]),
    (
        lambda x, n: x ** (1 / n) - n ** (1 / n),
        [(n, 1, 100) for n in (*range(2, 7), *range(7, 34, 2))],
    ),
    (lambda x, n: x * jnp.exp(-1 / x**2), [(0, -1, 4)]),
    (
        lambda x, n: n / 20 * jnp.where(x > 0, x / 1.5 + jnp.sin(x) - 1, -1),
        [(n, -1e4, np.pi / 2) for n in range(1, 41)],
    ),
    (
        lambda x, n: jnp.exp(jnp.clip(500 * (n + 1) * x, 0, 1)) - 1.859,
        [(n, -1e4, 1e-4) for n in (*range(20, 41), *range(100, 1001, 100))],
    ),
]


def classic(x, family, n):
    return jax.lax.switch(family, [F for F, _ in CLASSIC], x, n)


@pytest.mark.slow
def test_the_classic_cases_alone_and_in_a_batch():
    cases = [
        (np.array(family), *np.array([n, lower, upper, lower + share * (upper - lower)], float))
        for family, (_, members) in enumerate(CLASSIC)
        for n, lower, upper in members
        for share in (0, 0.5, 1)
    ]

    def solve(family, n, lower, upper, x0):
        return kaczjax.solve(classic, x0, args=(family, n), bounds=(lower, upper))

    batch, F = jax.vmap(solve)(*map(np.array, zip(*cases, strict=True))), jax.jit(classic)
    assert batch.success.all()
    for case, batched in zip(cases, np.asarray(batch.x), strict=True):
        family, n, lower, upper, _ = case
        root = scipy.optimize.brentq(F, lower, upper, (family, n), xtol=1e-18, maxiter=1000)
        for x in [batched, *([solve(*case).x] if n <= 2 else [])]:
            # One function is zero, as a float, all around its root.
            assert x == pytest.approx(root, rel=1e-7, abs=1e-15) or (
                F(x, family, n) == 0 and abs(x) < 0.04
            ), case


MISLEADING = [lambda x: (x - 1) * jnp.exp(-2 * x), lambda x: jnp.minimum(jnp.exp(x), 3) - 2]


@DTYPES
@pytest.mark.parametrize(
    ("F", "x0", "bounds", "root"),
    [(MISLEADING[0], 11, (-9, 31), 1), (MISLEADING[1], 500, (-1000, 1000), np.log(2))],
)
def test_a_start_that_leads_newton_away(F, x0, bounds, root, dtype):
    F, args = one_of(MISLEADING, F)
    sol = kaczjax.solve(F, dtype(x0), args=args, bounds=bounds)
    assert_allclose(sol.x, root, rtol=4 * np.finfo(dtype).eps, atol=1e-30)
    assert sol.stage_name == "bisection"


AWKWARD = [
    lambda x: jnp.cbrt(x),
    lambda x: jnp.sign(x) * jnp.abs(x) ** 0.1,
    lambda x: jnp.tanh(1e6 * x),
    lambda x: 1e-25 * jnp.arctan(x),
    lambda x: 1e25 * jnp.clip(x, -1, 1),
    lambda x: jnp.clip(x, -1, 1) ** 9,
    lambda x: jnp.expm1(300 * x),
]
BROKEN = [
    lambda x: 1 / x,
    lambda x: 1e-20 / x**3,
    lambda x: jnp.where(x < 0, -1, 1) + 0 * x,
    lambda x: 1e-15 * (jnp.where(x < 0, -1, 1) + 0 * x),
    lambda x: x + jnp.where(x < 0, -1e-3, 1e-3),
    lambda x: jnp.where(x < 0, x - 1, 1 / x),
]


def solve_shifted(functions, dtype):
    """Each function, with its change of sign moved to random places in random brackets."""
    rng, count = np.random.default_rng(0), 30 * len(functions)
    lower, upper = dtype(10 ** rng.uniform(1, 4, (2, count)) * [[-1], [1]])
    places, x0 = dtype([rng.uniform(-5, 5, count), rng.uniform(lower, upper)])

    kinds = np.resize([(AWKWARD + BROKEN).index(function) for function in functions], count)
    # Padded to one size, so that both lists share a compiled solver.
    members = (np.resize(array, 30 * len(AWKWARD)) for array in (kinds, places, x0, lower, upper))
    return jax.tree.map(lambda leaf: leaf[:count], solve_members(*members)), places


@jax.jit
@jax.vmap
def solve_members(kind, place, x0, *bounds):
    def F(x):  # the second term keeps the change of sign between two floats
        return jax.lax.switch(kind, AWKWARD + BROKEN, x - place + 1e-3 * jnp.spacing(place))

    return kaczjax.solve(F, x0, bounds=bounds)


@DTYPES
@pytest.mark.slow
def test_steep_and_flat_roots_are_found(dtype):
    sol, places = solve_shifted(AWKWARD, dtype)
    assert sol.success.all(), np.flatnonzero(~sol.success) % len(AWKWARD)
    # In float32 the ninth power is exactly zero within 6e-5 of its root.
    assert_allclose(sol.x, places, rtol=0, atol=1e-8 if dtype is np.float64 else 1e-4)


@DTYPES
@pytest.mark.slow
def test_a_pole_or_a_jump_is_no_root(dtype):
    sol, _ = solve_shifted(BROKEN, dtype)
    assert not sol.success.any(), np.flatnonzero(sol.success) % len(BROKEN)


@pytest.mark.slow
def test_a_tolerance_still_has_the_last_word():
    def F(x):
        return jnp.cbrt(x**2 - 2)

    assert kaczjax.solve(F, 50.0, bounds=(0, 100), atol=1e-4).success
    assert not quiet_solve(F, 50.0, bounds=(0, 100), atol=1e-12).success


@pytest.mark.slow
def test_a_run_that_newton_solves_never_visits_the_bounds():
    visited = []

    def F(x):
        jax.debug.callback(lambda x: visited.append(float(x)), x)
        return x**2 - 2

    free = kaczjax.solve(F, 1.0)
    jax.effects_barrier()
    count = len(visited)
    bracketed = kaczjax.solve(F, 1.0, bounds=(0, 9))
    jax.effects_barrier()
    assert visited[count:] == visited[:count]
    assert bracketed.passes == free.passes


@pytest.mark.slow
def test_a_bisected_root_has_its_derivative():
    def root(level):
        return kaczjax.solve(
            lambda x: jnp.minimum(jnp.exp(x), 3) - level, 500.0, bounds=(-1e3, 1e3)
        )

    assert jax.grad(lambda level: root(level).x)(2.0) == pytest.approx(0.5)
