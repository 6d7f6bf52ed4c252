"""A weak direction is not a null one: fits and derivatives are right, or say that they are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DTYPES, linear, quiet_fit, random_linear_system
from numpy.testing import assert_allclose

import kaczjax


def parabola(p, rows):
    t, y = rows
    return p[0] + p[1] * t + p[2] * t**2 - y


def parabola_data(rows, first_year, dtype):
    """The rows; and the least residual and the error of p[2], from centred data."""
    u = np.linspace(-1, 1, rows)
    y = 10 * u**2 + u + np.random.default_rng(0).normal(size=rows) / 2
    powers = np.vander(u, 3)
    least = np.linalg.norm(powers @ np.linalg.lstsq(powers, y)[0] - y)
    error = least * np.sqrt(np.linalg.inv(powers.T @ powers)[0, 0] / (rows - 3))
    data = dtype(np.linspace(first_year, 2020, rows)), dtype(y)
    return data, least, error / ((2020 - first_year) / 2) ** 2


@pytest.mark.parametrize(("rows", "door"), [(20_000, "args"), (100, "args"), (1_000_000, "data")])
@pytest.mark.slow
def test_a_parabola_over_dates_in_float32(rows, door):
    for first_year in (1900, 1990, 1992, 1994, 1996, 2005, 2012, 2018, 2019.5):
        data, least, error = parabola_data(rows, first_year, np.float32)
        given = {"args": (data,)} if door == "args" else {"data": tuple(map(jnp.asarray, data))}
        sol = quiet_fit(parabola, np.zeros(3, np.float32), covariance=True, **given)
        assert sol.success or (first_year > 1990 and "float64" in sol.message)
        assert sol.steps < 300
        if sol.success:
            assert float(sol.residual_norm) <= 1.01 * least
            assert float(sol.covariance[2, 2]) ** 0.5 == pytest.approx(error, rel=0.05)


@pytest.mark.slow
def test_a_parabola_over_dates_among_many_unknowns():
    """Conjugate gradients go first, and see no slope along the weakest direction."""

    def F(p, rows):
        return jnp.append(parabola(p, rows), p[3:] - p[3:].mean() / 2 - 1)

    for first_year in (1990, 2005, 2012, 2015, 2018):
        data, least, _ = parabola_data(100, first_year, np.float32)
        sol = quiet_fit(F, np.zeros(103, np.float32), args=(data,))
        assert bool(sol.success) == (float(sol.residual_norm) <= 1.01 * least), first_year
        assert sol.success or first_year > 1990


@DTYPES
@pytest.mark.slow
def test_a_redundant_parameter_is_a_null_direction_however_many_rows(dtype):
    def F(p, t, y):
        return p[0] + p[1] + p[2] * p[3] * t + p[4] * t**2 - y

    t = np.linspace(0, 1, 100_000)
    y = np.sin(5 * t) + np.random.default_rng(0).normal(size=t.size) / 10
    sol = kaczjax.least_squares(F, np.ones(5, dtype), args=(dtype(t), dtype(y)), covariance=True)
    p = np.asarray(sol.x)
    assert_allclose([p[4], p[2] * p[3], p[0] + p[1]], np.polyfit(t, y, 2), rtol=1e-3)
    assert np.isinf(np.diag(sol.covariance)).tolist() == [True] * 4 + [False]


def with_a_weak_direction(seed, m, n, weakness):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(size, n)))[0] for size in (m, n))
    return left * np.append(np.linspace(1, 0.3, n - 1), weakness) @ right.T, left


@DTYPES
@pytest.mark.parametrize(("n", "solver"), [(100, "auto"), (101, "auto"), (101, "krylov")])
@pytest.mark.slow
def test_a_fit_with_a_weak_direction_is_at_its_minimum_or_fails(dtype, n, solver):
    solved = []
    for seed, weakness in enumerate(np.geomspace(0.1, 30 * np.finfo(dtype).eps, 12)):
        A, left = with_a_weak_direction(seed, 300, n, weakness)
        noise = np.random.default_rng(seed).normal(size=300) / 17
        b = noise + left[:, -1]
        args = dtype(A), dtype(b)
        sol = quiet_fit(linear, np.zeros(n, dtype), args=args, linear_solver=solver)
        solved.append(bool(sol.success))
        if sol.success:
            assert float(sol.residual_norm) <= 1.01 * np.linalg.norm(b - left @ (left.T @ b)), (
                weakness
            )
    assert all(solved[: 4 if solver == "krylov" else 7])


@pytest.mark.parametrize(("m", "n", "dense_limit"), [(101, 101, 100), (101, 101, 0), (131, 101, 0)])
@pytest.mark.slow
def test_a_derivative_sees_a_weak_direction(m, n, dense_limit):
    @jax.jit
    def derivative(A):
        def root(p):
            options = {"args": (A, p * A.sum(axis=1)), "atol": 1e-8, "dense_limit": dense_limit}
            return kaczjax.solve(linear, jnp.ones(n), "newton", **options).x

        return jax.jvp(root, (1.0,), (1.0,))[1]

    for seed, weakness in enumerate(np.repeat(10.0 ** -np.arange(3, 14), 4)):
        found = derivative(with_a_weak_direction(seed, m, n, weakness)[0])
        if not np.isnan(found).all() or weakness >= (1e-11 if dense_limit else 1e-5):
            assert_allclose(found, 1, atol=1e-2, err_msg=str(weakness))


@pytest.mark.slow
def test_derivatives_with_repeated_rows_and_mixed_units_in_float32():
    def F(x, p, A, c):
        return jnp.tile(A @ (x / c) - p, 2)[:180]

    @jax.jit
    def both_modes(A, c, t):
        def root(p):
            return kaczjax.solve(F, 0 * t, "newton", args=(p, A, c), atol=1e-5).x / c

        return jax.jvp(root, (0 * t,), (t,))[1], jax.vjp(root, 0 * t)[1](t)[0]

    for seed, unit in enumerate([1e6, 1e-6, 1e4, 1e9] * 50):
        rng = np.random.default_rng(seed)
        A = np.eye(150) + random_linear_system(seed, 150, 150)[0] / 5
        c, t = np.repeat([1, unit], 75), rng.normal(size=150)
        found = both_modes(*map(np.float32, (A, c, t)))
        assert_allclose(found, [np.linalg.solve(side, t) for side in (A, A.T)], atol=1e-3)
