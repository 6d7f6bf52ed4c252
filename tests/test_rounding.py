"""What rounding may excuse, what single precision costs, and what a hopeless run says."""

import itertools
import re

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import (
    DTYPES,
    linear,
    one_of,
    quiet_solve,
    random_linear_system,
    second_difference,
    slow_after,
)
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status

pytestmark = pytest.mark.optimized

METHODS = pytest.mark.parametrize("method", slow_after(1, ["auto", "abnkam"]))

ROOTLESS = [
    lambda x: 1 - jnp.tanh(x),
    lambda x: jax.nn.sigmoid(x) - 1,
    lambda x: jnp.sqrt(x**2 + 1) - x,
    lambda x: x / (1 + x) - 1,
    lambda x: 8400 * jnp.exp(-x),
    lambda x: jnp.arctan(x) - np.pi / 2,
    lambda x: 1 / jnp.log(x / 10),
    lambda x: jnp.exp(-jnp.exp(x - 40)),
    lambda x: jax.nn.sigmoid(x - 40) - 1,
]
ROOTS = {
    lambda x: -0.5 / jnp.log(x) - 2 * x: 0.116101,
    jnp.sqrt: 0,
    lambda x: 1 / (1 + 1 / jnp.abs(x)): 0,
    lambda x: x * jnp.sqrt(x): 0,
    lambda x: jnp.sin(x + np.pi): 0,
    lambda x: jax.nn.logsumexp(x + jnp.array([0, -jnp.inf], x.dtype)): 0,
}


@DTYPES
@METHODS
@pytest.mark.slow
def test_a_zero_by_way_of_infinity_is_no_root(dtype, method):
    def solve(function, start):
        F, k = one_of([*ROOTLESS, *ROOTS], function)
        return quiet_solve(F, dtype(start), method, args=k, bounds=(0, None), max_steps=3000)

    for number, function in enumerate(ROOTLESS):
        for start in (1, 1.552, *np.random.default_rng(number).uniform(0.1, 4, 3)):
            sol = solve(function, start)
            assert not sol.success, (number, start, sol.x)
    # Where F is nearly flat, the first step lands many decades down the asymptote.
    for function, start in itertools.product(ROOTLESS[-2:], (10, 20, 30, 35)):
        assert not solve(function, start).success, start
    assert "run off" in solve(ROOTLESS[0], 1).message
    for number, (function, root) in enumerate(ROOTS.items()):
        sol = solve(function, 0.1)
        assert sol.success, number
        assert sol.x == pytest.approx(root, abs=1e-6)
    sol = solve(next(iter(ROOTS)), 1e-3)
    assert not sol.success or sol.x == pytest.approx(0.116101, abs=1e-6)


@METHODS
@pytest.mark.slow
def test_a_root_that_float32_blurs_is_not_rounded_to_zero(method):
    rng, solved = np.random.default_rng(0), 0
    for a, b in [(300, 0.06), *(10 ** rng.uniform([1, -1], [2.5, 3], (40, 2)))]:
        args = np.float32(a), np.float32(b)
        sol = quiet_solve(lambda x, a, b: (a + x) ** 2 - a**2 - b, np.float32(1), method, args=args)
        solved += bool(sol.success)
        if sol.success:
            blur = 2 * np.finfo(np.float32).eps * a  # within which F, as computed, has its roots
            assert sol.x > 0 and sol.x == pytest.approx(np.sqrt(a**2 + b) - a, rel=5e-3, abs=blur)
        else:
            assert "float64 would help" in sol.message
    assert solved >= 20


@pytest.mark.slow
def test_rounding_does_not_excuse_a_residual_near_that_of_the_start():
    counts, values = np.array([162.0, 267, 271, 185, 111, 61, 27, 8, 3, 1]), np.arange(10.0)

    def expectation_maximisation(p):
        weight, a, b = p
        first = weight * jnp.exp(-a) * a**values
        share = first / (first + (1 - weight) * jnp.exp(-b) * b**values)
        means = [(own @ values) / own.sum() for own in (counts * share, counts * (1 - share))]
        return jnp.stack([counts @ share / counts.sum(), *means]) - p

    def solve(start):
        return quiet_solve(expectation_maximisation, start, bounds=(0, [1, np.inf, np.inf]))

    starts = np.random.default_rng(0).uniform([0.05, 0.1, 0.1], [0.95, 5, 5], (40, 3))
    starts = np.concatenate([[[0.3, 1, 2.5]], starts])
    solved = [(start, sol) for start in starts if (sol := solve(start)).success]
    assert len(solved) >= 20
    for start, sol in solved:
        assert sol.residual_norm <= 1e-3 * np.linalg.norm(expectation_maximisation(start))


def assert_float32_costs_at_most_twice(solve):
    single, double = solve(np.float32), solve(np.float64)
    assert single.success and double.success
    assert single.passes <= 2 * double.passes


@pytest.mark.parametrize(
    ("n", "decades", "method"),
    slow_after(1, [(20, 0, "newton"), (20, 0, "abnkam"), (100, 3, "auto"), (150, 3, "auto")]),
)
def test_a_dense_system_in_float32(n, decades, method):
    for seed in range(6):
        A, b, _, _ = random_linear_system(seed, n, n)
        rows, columns = (
            families.units(np.random.default_rng(seed + k), n, decades, "each") for k in (7, 99)
        )
        args = rows[:, None] * A / columns, rows * b * 100.0 ** (seed % 3 - 1)
        assert_float32_costs_at_most_twice(
            lambda dtype, args=args: kaczjax.solve(
                linear, np.zeros(n, dtype), method, args=tuple(map(dtype, args))
            )
        )


@pytest.mark.parametrize(("method", "has_lone_row"), [("abnkam", False), ("auto", True)])
@pytest.mark.slow
def test_sampled_rows_in_float32(method, has_lone_row):
    def F(x, rows):
        return jnp.tanh(rows[0] @ x) - rows[1]

    for seed in range(20):
        A = np.random.default_rng(seed).normal(size=(100_000, 20)) / 5
        if has_lone_row:
            A[:, 0], A[777 * seed] = 0, 1e-8 * np.eye(20)[0]

        def solve(dtype, A=A):
            data = jnp.asarray(A, dtype), jnp.asarray(np.tanh(A.sum(axis=1)), dtype)
            sol = kaczjax.solve(F, np.zeros(20, dtype), method, data=data)
            assert_allclose(sol.x, 1, atol=1e-5)
            return sol

        assert_float32_costs_at_most_twice(solve)


def test_abnkam_finds_two_cube_roots():
    cubes = np.array([43.29, 44.43])
    assert_allclose(kaczjax.solve(lambda x: x**3 - cubes, [3.29, 4.43], "abnkam").x, np.cbrt(cubes))


@pytest.mark.slow
def test_a_noisy_f_is_solved_or_told_an_atol_that_works():
    rounded = jax.custom_jvp(lambda x, grain: jnp.round(jnp.sinh(x) / grain) * grain)
    rounded.defjvp(lambda x, t: (rounded(*x), jnp.cosh(x[0]) * t[0]))

    def solve(*args, **options):
        return quiet_solve(lambda x, p, grain: rounded(x, grain) - p, 1.0, args=args, **options)

    for p, grain in itertools.product(np.random.default_rng(0).uniform(0.5, 3, 10), (1e-6, 2e-4)):
        sol = solve(p, grain)
        if not sol.success:
            assert grain > 1e-6 and "noisy" in sol.message
            sol = solve(p, grain, atol=float(re.search(r"atol=(\S+)\.", sol.message)[1]))
        assert sol.success
        assert sol.x == pytest.approx(np.arcsinh(p), abs=10 * grain)


@pytest.mark.parametrize(("method", "n"), [("abnkam", 50), ("auto", 50), ("auto", 1000)])
@pytest.mark.slow
def test_an_obstacle_posed_as_bounds_fails_soon_with_advice_that_works(method, n):
    lower = 0.3 - np.linspace(-1, 1, n) ** 2

    def F(u):
        return second_difference(u) * (n + 1) ** 2 + 5

    sol = quiet_solve(F, np.maximum(lower, 0), method, bounds=(lower, None))
    assert sol.status in (Status.STALLED, Status.STATIONARY)
    assert sol.steps < 20_000
    assert "min(x - lower, F(x))" in sol.message
    if n == 50:
        u = kaczjax.solve(lambda u: jnp.minimum(u - lower, F(u)), np.zeros(n)).x
        assert (u - lower).min() > -1e-12 and F(u).min() > -1e-9


def test_noisy_rows_are_named():
    A, b, x0, _ = random_linear_system(0, 200, 5)
    noise = np.random.default_rng(1).normal(size=200) / 100
    sol = quiet_solve(linear, x0, "abnkam", args=(A, b + noise), atol=1e-8)
    assert sol.status == Status.STALLED
    assert "noise_level" in sol.message


def screened(x, source):
    return second_difference(x) + x - source


@DTYPES
@pytest.mark.parametrize(
    "options", [{"method": "abnkam"}, {"linear_solver": "krylov"}, {}], ids=str
)
@pytest.mark.slow
def test_roots_that_vanish_over_a_region(dtype, options):
    """Beside a wave, the tail is made of rounding errors. Beside a source, it is real."""
    places = np.arange(2100)
    waves = [np.round(np.sin(places * np.pi / k), 6) * (places > 50 * k) for k in (6, 8, 10, 14)]
    sources = [*(screened(wave, 0) for wave in waves), places == 0, places == 700, places > 900]
    bands = np.repeat([[-1.0], [3.0], [-1.0]], places.size, axis=1)
    for source, start in itertools.product(map(dtype, sources), (0, 1)):
        sol = kaczjax.solve(screened, np.full(places.size, start, dtype), args=source, **options)
        exact = scipy.linalg.solve_banded((1, 1), bands, source)
        assert_allclose(sol.x, exact, atol=1e-10 if dtype is np.float64 else 1e-5)


@DTYPES
@pytest.mark.parametrize("options", [{"method": "abnkam"}, {"linear_solver": "krylov"}], ids=str)
@pytest.mark.slow
def test_a_local_source_on_a_plate(dtype, options):
    """Far from it the root underflows in float32."""

    def F(u, source, screening):
        spread = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (4 + screening) * u - spread + u**3 - source

    t = np.linspace(-1, 1, 80)
    radius2 = t[:, None] ** 2 + t**2
    for source, screening in itertools.product(
        [radius2 < 0.02, np.exp(-300 * radius2)], (1, 10, 99)
    ):
        args = dtype(source), dtype(screening)
        sol = kaczjax.solve(F, 0 * args[0], args=args, **options)
        assert np.abs(F(sol.x, *args)).max() < 100 * np.finfo(dtype).eps
        assert sol.passes < 5000


@pytest.mark.slow
def test_tails_that_underflow_keep_their_digits_in_a_band():
    """The matrix is not diagonally dominant, so this depends on the choice of pivots."""
    system = kaczjax.problems.SCALABLE["countercurrent_reactors_1"](1000)
    exact, sol = (kaczjax.solve(system.F, dtype(system.x0)) for dtype in (np.float64, np.float32))
    assert sol.passes <= 2 * exact.passes
    assert_allclose(sol.x[::2], exact.x[::2], rtol=1e-2, atol=1e-30)


@pytest.mark.slow
def test_many_double_roots_in_float32():
    """A step made of rounding errors would put some row exactly where it has no slope."""

    def simple(x):
        return (3 - 2 * x) * x - jnp.pad(x[:-1], (1, 0)) - 2 * jnp.pad(x[1:], (0, 1)) + 1

    def double(x):
        return simple(x) ** 2

    for seed in range(6):
        x0 = np.random.default_rng(seed).normal(-1, 1e-2, 1000).astype(np.float32)
        assert np.abs(simple(kaczjax.solve(double, x0).x)).max() < 1e-3


@pytest.mark.slow
def test_advice_on_a_residual_near_overflow():
    assert "atol" not in quiet_solve(lambda x: 1.5e308 + 0 * x, 1.0, "newton").message
