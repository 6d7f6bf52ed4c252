"""Seeded random systems: no success with a large residual, and no NaN in x."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DTYPES, quiet_solve, slow_after
from hypothesis import example, given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.optimized


def residual(xp, x, A, b, mix, scale, unit):
    x = x / unit
    return scale * (A @ (mix[0] * x + mix[1] * xp.sin(x) + mix[2] * x**2 + mix[3] * x**3) - b)


def F(x, *args):
    return residual(jnp, x, *args)


@DTYPES
@pytest.mark.parametrize(
    ("method", "m", "n"),
    slow_after(
        2,
        [
            ("auto", 1, 1),
            ("auto", 4, 4),
            ("auto", 9, 3),
            ("auto", 3, 9),
            ("auto", 104, 104),
            ("abnkam", 4, 4),
        ],
    ),
)
def test_success_means_a_small_residual(method, m, n, dtype):
    successes = []

    @settings(max_examples=40, deadline=None, derandomize=True, database=None)
    @given(
        seed=st.integers(0, 2**32 - 1),
        decades=st.tuples(st.integers(-15, 15), st.integers(-5, 5), st.integers(-2, 2)),
        consistent=st.booleans(),
        deficient=st.booleans(),
    )
    @example(seed=0, decades=(10, -2, 2), consistent=True, deficient=True)  # abnkam drifts far
    @example(seed=0, decades=(3, 0, 0), consistent=False, deficient=True)  # and here with no root
    def check(seed, decades, consistent, deficient):
        success = checked_solve(method, m, n, dtype, seed, decades, consistent, deficient)
        if consistent:
            successes.append(success)

    check()
    assert np.mean(successes) >= (0.3 if n > 100 else 0.85)  # the largest often run out of passes


def checked_solve(method, m, n, dtype, seed, decades, consistent, deficient):
    rng = np.random.default_rng(seed)
    scale, unit, distance = 10.0 ** np.array(decades)
    A = (np.eye(m, n) + rng.normal(size=(m, n)) / (2 * n**0.5)).astype(dtype)
    if deficient:
        A[-1] = A[0]
    mix = rng.uniform(0, 1, 4) * (rng.uniform(size=4) < 0.6) + [0.01, 0, 0, 0]
    b = residual(np, rng.normal(size=n), A, 0, mix, 1, 1) if consistent else rng.normal(size=m)
    args = tuple(np.asarray(value, dtype) for value in (A, b, mix, scale, unit))
    x0 = (unit * distance * rng.normal(size=n)).astype(dtype)

    sol = quiet_solve(F, x0, method, args=args, max_passes=5000)

    assert np.isfinite(sol.x).all()
    assert sol.passes <= 5000 + 60  # one step's fixed work
    exact = [np.asarray(value, float) for value in args]
    start, end = (
        np.linalg.norm(residual(np, np.asarray(x, float), *exact)) / scale for x in (x0, sol.x)
    )
    no_worse = start + 1e-4 * (1 + start)
    assert float(sol.residual_norm) / scale <= no_worse
    size = np.abs(np.asarray(sol.x, float) / unit)
    terms = np.linalg.norm(residual(np, size, np.abs(A), -np.abs(b), 3 * mix, 1, 1))
    rounded = terms + np.linalg.norm(np.abs(A) @ (mix[1] * size))  # sine's argument rounds too
    rounding = 16 * np.finfo(dtype).eps * rounded
    # A failed run picks its best point by F as computed, which far out may be wrong by this much.
    assert end <= no_worse + (0 if sol.success else rounding)
    if sol.success:
        # Small both absolutely and against the start; or else within stopping.md's tolerance.
        small = (1e-4 if dtype is np.float32 else 1e-8) * min(1 / scale, start)
        assert end <= max(small, rounding, 1e-9 * terms)
        assert end <= 1e-2 * terms
    return bool(sol.success)
