import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import norm_at
from numpy.testing import assert_allclose

from kaczjax import problems
from kaczjax.problems._inverse import _potentials

SYSTEMS = {
    **{f"paper {name}": lambda build=build: build(16) for name, build in problems.PAPER.items()},
    **{f"scalable {name}": lambda b=b: b(18) for name, b in problems.SCALABLE.items()},
    **{f"standard {name}": lambda s=s: s for name, s in problems.STANDARD.items()},
    "power flow": lambda: problems.power_flow(12),
    "fit": problems.exponential_fit,
    "deblurring": problems.deblurring,
    "conductivity": lambda: problems.conductivity(grid=16),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_system_has_a_source_keeps_the_dtype_and_fits_its_root(name):
    system = SYSTEMS[name]()
    assert system.source
    assert jax.eval_shape(system.F, system.x0.astype(np.float32)).dtype == np.float32
    assert np.isfinite(norm_at(system.F, system.x0))  # x0 is a NumPy array, and F is not jitted
    if system.root is not None:
        expected = system.noise_level or 0
        assert norm_at(jax.jit(system.F), system.root) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("n", [1, 2, 37, 1500])
@pytest.mark.parametrize("dense", [False, True])
def test_h_equation_matches_the_plain_sum(n, dense):
    u, t = np.random.default_rng(n).uniform(0, 1, n), (np.arange(n) + 0.5) / n
    expected = u - 1 / (1 - 0.9 / (2 * n) * (t[:, None] / (t[:, None] + t)) @ u)
    assert_allclose(jax.jit(problems.PAPER["h_equation"](n, dense).F)(u), expected, atol=1e-13)


def test_dense_h_equation_and_its_vjp_take_bounded_memory():
    system = problems.PAPER["h_equation"](50_000, dense=True)
    gradient = jax.jit(jax.grad(lambda x: system.F(x).sum()))
    assert gradient.lower(system.x0).compile().memory_analysis().temp_size_in_bytes < 10**8


@pytest.mark.parametrize("n", [6, 0, -4, 8.0])
def test_an_invalid_size_is_an_error(n):
    with pytest.raises(ValueError, match="size must be"):
        problems.PAPER["cragg_levy"](n)


def test_potentials_match_a_sparse_assembly():
    rng, grid = np.random.default_rng(0), 5
    sigma, sources = rng.uniform(1, 3, (grid, grid)), rng.normal(size=(grid, grid, 2))
    matrix = scipy.sparse.lil_array((grid**2, grid**2))
    for i, j in np.ndindex(grid, grid):
        for k, m in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            face = 2 * sigma[i, j]
            if 0 <= k < grid and 0 <= m < grid:
                face = 2 / (1 / sigma[i, j] + 1 / sigma[k, m])
                matrix[i * grid + j, k * grid + m] = -face
            matrix[i * grid + j, i * grid + j] += face
    expected = scipy.sparse.linalg.spsolve(matrix.tocsr(), sources.reshape(-1, 2))
    potentials = jax.jit(lambda sigma: _potentials(sigma, jnp.asarray(sources)))
    assert_allclose(potentials(sigma).reshape(-1, 2), expected, atol=1e-12)
    slope = (potentials(sigma + 1e-6) - potentials(sigma - 1e-6)) / 2e-6
    assert_allclose(jax.jvp(potentials, (sigma,), (np.ones_like(sigma),))[1], slope, atol=1e-8)
