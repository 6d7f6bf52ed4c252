"""Fits to many rows, from a sample's curvature. The oracles use all rows, in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import DTYPES
from helpers import quiet_fit as fit
from numpy.testing import assert_allclose

from kaczjax import Status
from kaczjax._legacy.inputs.data import importance
from kaczjax._legacy.inputs.data.rows import Chunks

M, N = 40_003, 6
X0, TRUTH = np.zeros(N), np.linspace(-1, 1, N)


def F(x, rows):
    return jnp.tanh(rows[0] @ x) - rows[1]


def measured(seed=0, noise=0.1, change=lambda A: A, m=M, n=N):
    rng = np.random.default_rng(seed)
    A = change(rng.normal(size=(m, n)) / n**0.5)
    return A, np.tanh(A @ np.linspace(-1, 1, n)) + noise * rng.normal(size=m)


def slopes(x, A):
    return (1 - np.tanh(A @ x) ** 2)[:, None] * A


def exact(A, y, weights=1.0):
    x = np.linspace(-1, 1, A.shape[1])
    for _ in range(30):
        J, f = (weights * slopes(x, A).T).T, weights * (np.tanh(A @ x) - y)
        x = x - np.linalg.lstsq(J, f)[0]
    return x


def rare(A):
    """Each of three unknowns acts on very few rows: a run of them, two far apart, and the last."""
    A[:, :3] = 0
    A[20_000:20_029, 0], A[[7, 7 + 4096], 1], A[-1, 2] = 0.3, 0.3, 0.3
    return A


KINDS = {
    "plain": lambda A: A,
    "rare rows": rare,
    "sorted": lambda A: np.sort(A[:, :1], axis=0) * (np.arange(N) == 0) + A * (np.arange(N) > 0),
    "ill conditioned": lambda A: A / 30 + A[:, :1],
}


@DTYPES
def test_the_answer_is_the_minimum_on_all_rows(dtype):
    for seed, (name, kind) in enumerate(KINDS.items()):
        data = tuple(map(dtype, measured(seed, change=kind)))
        sol = fit(F, dtype(X0), data=data)
        assert (sol.status, sol.stage_name) == (Status.CONVERGED, "sampled"), name
        answer = exact(*map(np.float64, data))
        assert_allclose(sol.x, answer, atol=1e-9 if dtype == np.float64 else 3e-3)
        assert sol.steps < 25


def test_rows_without_noise_and_a_start_at_the_answer():
    sol = fit(F, X0, data=measured(noise=0))
    assert sol.stage_name == "sampled" and sol.success
    assert_allclose(sol.x, TRUTH, atol=1e-13)
    answer = exact(*(data := measured()))
    assert_allclose(fit(F, answer, data=data).raise_if_failed().x, answer, atol=1e-10)


@pytest.mark.slow
def test_rtol_ends_sooner_and_within_it():
    data = measured()
    whole = fit(F, X0, data=data)
    for rtol in (1e-3, 1e-6, 1e-10):
        sol = fit(F, X0, data=data, rtol=rtol)
        assert sol.success and sol.steps < whole.steps and "rtol" in sol.message
        assert sol.residual_norm**2 <= (1 + rtol) * whole.residual_norm**2


@pytest.mark.slow
def test_weights_covariance_and_a_memmap_past_the_dense_limit(tmp_path):
    A, y = measured(m=30_000, n=120)
    np.save(tmp_path / "A.npy", A)
    weights, data = np.linspace(1, 3, len(y)), (np.load(tmp_path / "A.npy", mmap_mode="r"), y)
    sol = fit(F, np.zeros(120), data=data, row_scale=weights, covariance=True)
    assert sol.success and sol.stage_name == "sampled"
    J, f = weights[:, None] * slopes(np.array(sol.x), A), weights * np.array(sol.residual)
    assert np.abs(np.linalg.lstsq(J, f)[0]).max() < 1e-9
    assert_allclose(sol.covariance, f @ f / (len(y) - 120) * np.linalg.inv(J.T @ J), atol=1e-14)


@pytest.mark.slow
def test_bounds_match_scipy():
    A, y = measured(change=KINDS["ill conditioned"])
    for bounds in ((-0.5, 0.7), (0, np.inf)):
        sol = fit(F, X0, data=(A, y), bounds=bounds)
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "bounds": bounds}
        peer = scipy.optimize.least_squares(
            lambda x: np.tanh(A @ x) - y, X0 + 0.1, lambda x: slopes(x, A), **tight
        )
        assert sol.success and sol.stage_name == "sampled"
        assert_allclose(sol.x, peer.x, atol=1e-6)


@pytest.mark.slow
def test_what_is_in_doubt_is_left_to_all_rows():
    def twice(A):
        return A[:, [0, *range(N - 1)]]

    sol = fit(F, X0, data=(data := measured(change=twice)))
    assert sol.success and sol.stage_name == "restart"
    assert sol.residual_norm == pytest.approx(np.linalg.norm(F(exact(*data), data)), rel=1e-12)

    A, y = measured(change=rare)
    y[-1] = 1.5  # which tanh never reaches
    assert not fit(F, X0, data=(A, y)).success
    y[1234] = np.nan
    assert "row 1234 " in fit(F, X0, data=(A, y)).message


@pytest.mark.slow
def test_a_saddle_with_a_regular_jacobian_is_left():
    def bent(x, t):
        return jnp.stack([x[0] - t, 2 - x[0] ** 2 + 0 * t, x[1] - t], axis=1)

    sol = fit(bent, np.zeros(2), data=np.linspace(-1, 1, M))
    assert sol.success and abs(sol.x[0]) == pytest.approx(1.5**0.5, rel=1e-9)


@pytest.mark.slow
@pytest.mark.optimized
def test_derivatives_of_a_batch_under_jit():
    A, y = measured()
    direction = np.random.default_rng(1).normal(size=M)

    def answer(t):
        return fit(F, X0, data=(A, y + t * direction)).x @ TRUTH

    program = jax.jit(jax.vmap(jax.value_and_grad(answer)))
    values, rates = np.array(program(np.array([-1e-4, 0, 1e-4])))
    assert values[1] == pytest.approx(exact(A, y) @ TRUTH, rel=1e-10)
    assert rates[1] == pytest.approx((values[2] - values[0]) / 2e-4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimized
def test_work_memory_does_not_grow_with_the_rows():
    def work(m):
        data = jax.ShapeDtypeStruct((m, N), float), jax.ShapeDtypeStruct((m,), float)
        program = jax.jit(lambda data: fit(F, X0, data=data).x).lower(data).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert work(10**7) <= 1.05 * work(10**5)


def test_a_sample_by_mass_is_unbiased_and_has_every_heavy_row():
    chunks, values = Chunks(10_007, 1, 100), np.random.default_rng(0).exponential(size=10_007)
    values[5000:5020] = 1e9
    like, light = importance.evenly(chunks, 4, float), values < 1e9
    draw = jax.jit(
        lambda seed: importance.by_mass(chunks, like, lambda c: 1 + c.read(values), seed)
    )
    totals = []
    for rows, weights in map(jax.device_get, map(draw, np.arange(1, 41, dtype=np.int32))):
        assert np.sum(~light[rows]) == 20 and len(np.unique(rows)) == 400
        totals.append(np.sum((weights**2 * values[rows])[light[rows]]))
    # The light rows that share a place with a heavy one are all but never drawn.
    assert np.mean(totals) == pytest.approx(0.95 * values[light].sum(), rel=0.02)
