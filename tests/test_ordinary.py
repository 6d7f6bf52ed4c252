"""Meshes, grids and pipes as users write them, mostly in float32. The oracles work in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import second_difference, slow_after
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import kaczjax

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("lenient_promotion")]


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


def assert_near(found, expected, share):
    assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def laplacian(u):
    padded = jnp.pad(u, 1)
    inner = (slice(1, -1),) * u.ndim
    return sum(
        2 * u - (jnp.roll(padded, 1, k) + jnp.roll(padded, -1, k))[inner] for k in range(u.ndim)
    )


def laplacian_matrix(shape):
    lines = [sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in shape]
    return (lines[0] if len(shape) == 1 else sp.kronsum(*lines)).tocsc()


def bratu(u, heat):
    return laplacian(u) * (len(u) + 1) ** 2 - heat * jnp.exp(u)


def bratu_by_newton(shape, heat):
    """The root, and its derivative by the heat."""
    A, u = laplacian_matrix(shape) * (shape[0] + 1) ** 2, np.zeros(np.prod(shape))
    for _ in range(8):
        J = (A - sp.diags_array(heat * np.exp(u))).tocsc()
        u -= spsolve(J, A @ u - heat * np.exp(u))
    return u.reshape(shape), spsolve(J, np.exp(u)).reshape(shape)


@pytest.mark.parametrize(("n", "axes"), slow_after(1, [(1200, 1), (150, 2)]))
def test_a_fine_mesh_in_float32(n, axes, single_precision):
    shape = (n,) * axes
    solve = jax.jit(
        lambda heat: kaczjax.solve(bratu, jnp.zeros(shape), args=heat, max_passes=10**5)
    )
    for heat in (0.1, 1.0, 3.0):
        sol = solve(heat)
        assert sol.success and sol.stage_name == "newton"
        assert_near(sol.x, bratu_by_newton(shape, heat)[0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "heat"), [(2000, 3.4), (5000, 1.0)])
def test_factors_that_have_only_one_digit(n, heat, single_precision):
    def F(u):  # its differences are exact, where the sums in `laplacian` would drown the source
        return second_difference(u) * (n + 1) ** 2 - heat * jnp.exp(u)

    sol = kaczjax.solve(F, np.zeros(n), max_passes=3000)
    assert sol.success
    assert_near(sol.x, bratu_by_newton((n,), heat)[0], 1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_fine_mesh_in_float32(single_precision):
    slope = jax.grad(lambda heat: kaczjax.solve(bratu, np.zeros(600), args=heat).x.mean())(2.5)
    assert slope == pytest.approx(bratu_by_newton((600,), 2.5)[1].mean(), rel=1e-2)


@pytest.mark.slow
def test_a_decaying_tail_in_float32(single_precision):
    old = np.zeros((48, 48))
    old[20:26, 10:16] = 50
    for rate in (0.003, 0.1, 10.0):
        sol = kaczjax.solve(lambda u, r: u - old + r * laplacian(u), old, args=rate)
        assert sol.success
        A = sp.eye_array(old.size, format="csc") + rate * laplacian_matrix(old.shape)
        assert_near(sol.x.ravel(), spsolve(A, old.ravel()), 1e-4)


@pytest.mark.slow
def test_a_power_grid_in_float32(single_precision):
    system = kaczjax.problems.power_flow(400, seed=1)
    sol = kaczjax.solve(system.F, system.x0, max_passes=20_000)
    assert sol.success
    assert_near(sol.x, system.root, 1e-3)


@pytest.mark.parametrize("nodes", slow_after(1, [14, 120]))
def test_pipes_with_an_infinite_slope_at_the_start_and_at_the_root(nodes):
    def F(head, incidence, demand):
        drop = incidence @ (head - 100)
        return incidence.T @ (jnp.sign(drop) * jnp.abs(drop) ** 0.54) + demand

    for seed in range(3):
        rng = np.random.default_rng(seed)
        parents = [rng.integers(k) for k in range(1, nodes)]
        incidence = (np.eye(nodes)[1:] - np.eye(nodes)[parents])[:, 1:]
        is_dead_end = np.abs(incidence).sum(axis=0) == 1
        demand = np.where(is_dead_end, 0, rng.uniform(0.1, 1, nodes - 1))
        sol = kaczjax.solve(F, np.full(nodes - 1, 100.0), args=(incidence, demand))
        assert sol.success
        flow = np.linalg.solve(incidence.T, -demand)  # in a tree the demands fix it
        heads = np.linalg.solve(incidence, np.sign(flow) * np.abs(flow) ** (1 / 0.54))
        assert_near(sol.x, 100 + heads, 1e-6)


@pytest.mark.parametrize(("n", "solver"), slow_after(1, [(1, "dense"), (150, "krylov")]))
def test_a_nan_slope_comes_from_a_difference(n, solver):
    """Autodiff gives NaN at the start; and where the weight is zero, everywhere."""
    weight = np.arange(n) % 3 != 1
    sol = kaczjax.solve(
        lambda x: x * (1 - jnp.sqrt(weight * x**2)) - 0.09, np.zeros(n), linear_solver=solver
    )
    assert sol.success and sol.stage_name == "newton"
    assert_allclose(sol.x, np.where(weight, 0.1, 0.09))


@pytest.mark.slow
def test_an_exponential_from_a_start_that_overshoots_by_twenty_decades():
    t = np.linspace(0, 50, 200)
    sol = kaczjax.solve(lambda p: p[0] * jnp.exp(p[1] * t) - 3 * np.exp(-0.08 * t), np.ones(2))
    assert_allclose(sol.x, [3, -0.08])


@pytest.mark.slow
def test_a_gradient_after_a_kaczmarz_method_may_form_the_jacobian():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(110, 110)))[0] for _ in range(2))
    A, root = U * np.geomspace(1, 1e-6, 110) @ V.T, rng.normal(size=110)
    total = jax.grad(lambda b: kaczjax.solve(lambda x: A @ x - b, root, "abnk2").x.sum())
    assert_near(total(A @ root), np.linalg.solve(A.T, np.ones(110)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 120])
def test_the_gradient_of_a_tall_system_in_mixed_units(n, single_precision):
    A = 2.05 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    units, weights = np.where(np.arange(n) < n // 2, 1, 1e6), np.cos(np.arange(n))

    def F(x, p):
        f = A @ (x / units) - p
        return jnp.concatenate([f, f[:20]])

    slope = jax.grad(lambda p: kaczjax.solve(F, np.zeros(n), args=p).x / units @ weights)
    assert_near(slope(jnp.zeros(n)), np.linalg.solve(A.T, weights), 1e-2)
