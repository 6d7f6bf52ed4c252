"""Noise levels, row scaling and preconditioners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear, norm_at, quiet_solve, random_linear_system, second_difference
from numpy.testing import assert_allclose
from tikhonov import best_tikhonov_error, error

import kaczjax
from kaczjax import Status, problems


@pytest.mark.slow
def test_deblurring_beats_tikhonov_and_improves_with_the_data():
    errors = []
    for noise in (0.1, 0.01, 0.001):
        system = problems.deblurring(noise)
        sol = kaczjax.solve(system.F, system.x0, noise_level=system.noise_level)
        assert sol.status == Status.NOISE_LEVEL_REACHED
        assert norm_at(system.F, sol.x) <= 1.1 * system.noise_level
        errors.append(error(sol.x, system))
        assert errors[-1] <= best_tikhonov_error(system)
    assert errors == sorted(errors, reverse=True)


def test_abnkam_shortens_its_steps_by_the_noise_level():
    sol = quiet_solve(lambda x: x - 10, 0, "abnkam", noise_level=2.0, max_steps=1)
    assert sol.x == pytest.approx(8)
    for noise, bound in ((0.1, 0.2), (0.01, 0.07), (0.001, 0.02)):
        system = problems.deblurring(noise)
        sol = kaczjax.solve(system.F, system.x0, "abnkam", noise_level=system.noise_level)
        assert error(sol.x, system) < bound


@pytest.mark.slow
def test_noise_level_and_factor_under_vmap():
    system = problems.deblurring(0.01)

    def solve(level, factor):
        return kaczjax.solve(
            system.F, system.x0, noise_level=level, noise_factor=factor, max_passes=2000
        )

    levels, factors = system.noise_level * jnp.array([1, 1, 0.1]), jnp.array([1.1, 5, 1.1])
    sol = jax.jit(jax.vmap(solve))(levels, factors)
    assert sol.success.tolist() == [True, True, False]
    assert sol.residual_norm[0] < sol.residual_norm[1] <= 5 * system.noise_level


@pytest.mark.optimized
@pytest.mark.slow
def test_conductivity_shows_the_inclusion():
    system = problems.conductivity(0.01, grid=32)
    x = np.asarray(kaczjax.solve(system.F, system.x0, noise_level=system.noise_level).x)
    inside = system.root > 0
    assert x[inside].mean() > 0.6 * np.log(3)
    assert np.abs(x[~inside]).mean() < 0.1 * np.log(3)


@pytest.mark.parametrize("automatic", [False, True])
def test_row_scale_changes_the_steps_but_not_the_tolerance(automatic):
    A, b, x0, root = random_linear_system(0, 6, 6)
    rows = np.logspace(-4, 4, 6)
    options = {"args": (rows[:, None] * A, rows * b), "atol": 1e-9, "max_steps": 500}
    assert not quiet_solve(linear, x0, "abnkam", **options).success
    sol = kaczjax.solve(
        linear, x0, "abnkam", row_scale="auto" if automatic else 1 / rows, **options
    )
    assert sol.residual_norm == pytest.approx(norm_at(linear, sol.x, *options["args"]), abs=1e-11)
    assert sol.residual_norm <= 1e-9
    assert_allclose(sol.x, root, atol=1e-9)


@pytest.mark.slow
def test_row_scale_weights_a_least_squares_point():
    solve = jax.vmap(lambda w: kaczjax.solve(lambda x: [x - 1, x - 3], 0, row_scale=[1, w]).x)
    assert_allclose(solve(jnp.array([1.0, 2.0])), [2, 2.6])


def tridiagonal_inverse(lower, diagonal, upper, r):
    off = jnp.ones_like(r)
    bands = (lower * off.at[0].set(0), diagonal, upper * off.at[-1].set(0))
    return jax.lax.linalg.tridiagonal_solve(*bands, r[:, None])[:, 0]


@pytest.mark.optimized
@pytest.mark.slow
def test_troesch_with_a_tridiagonal_preconditioner():
    n = 10**5
    system = problems.SCALABLE["troesch"](n)

    def preconditioner(x, r):
        return tridiagonal_inverse(-1, 2 + 100 / (n + 1) ** 2 * jnp.cosh(10 * x), -1, r)

    sol = kaczjax.solve(system.F, system.x0, preconditioner=preconditioner)
    assert sol.passes <= 500
    assert sol.x[0] * (n + 1) == pytest.approx(3.58338e-4, rel=1e-3)  # the known slope at 0


def fast_poisson(x, r):
    m = round(r.size**0.5)

    def sine_transform(a):
        return -jnp.fft.rfft(jnp.pad(a, ((0, 0), (1, m + 1))))[:, 1 : m + 1].imag.T

    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
    modes = sine_transform(sine_transform(r.reshape(m, m))) / np.add.outer(eigenvalues, eigenvalues)
    return (2 / (m + 1)) ** 2 * sine_transform(sine_transform(modes)).ravel()


@pytest.mark.optimized
@pytest.mark.slow
def test_bratu_passes_stay_level_with_a_poisson_preconditioner():
    passes = []
    for m in (50, 1000):
        system = problems.SCALABLE["bratu_2d"](m * m)
        sol = kaczjax.solve(system.F, system.x0, preconditioner=fast_poisson)
        assert sol.x.max() == pytest.approx(0.7971, abs=2e-3)
        passes.append(int(sol.passes))
    assert passes[1] <= 1.5 * passes[0]


@pytest.mark.slow
def test_derivatives_use_the_transposed_preconditioner():
    n = 2000

    def F(x, p):
        return second_difference(x) + 0.2 * (x - jnp.pad(x, 1)[:-2]) - p

    def inverse(x, r, p):
        return tridiagonal_inverse(-1.2, jnp.full(n, 2.2), -1, r)

    def total(p):
        options = {"preconditioner": inverse, "derivative_max_passes": 12}
        return kaczjax.solve(F, jnp.zeros(n), "newton", args=p, atol=1e-9, **options).x.sum()

    matrix = 2.2 * np.eye(n) - np.eye(n, k=1) - 1.2 * np.eye(n, k=-1)
    expected = np.linalg.solve(matrix.T, np.ones(n))
    assert_allclose(jax.vmap(jax.grad(total))(jnp.ones((2, n))), [expected] * 2, rtol=1e-8)


def test_a_preconditioner_needs_a_square_system():
    with pytest.raises(ValueError, match="square"):
        kaczjax.solve(lambda x: x.sum(), [1, 2], preconditioner=lambda x, r: r)


@pytest.mark.slow
def test_a_tall_system_in_which_one_row_alone_sees_an_unknown():
    A, root = np.random.default_rng(0).normal(size=(256, 12)), np.linspace(-1, 1.5, 12)
    A[1:, 1] = 0
    sol = kaczjax.solve(lambda x: jnp.tanh(A @ x / 4) - np.tanh(A @ root / 4), np.zeros(12))
    np.testing.assert_allclose(sol.x, root, rtol=1e-8)
