"""Sampled rows with noise: averaged steps, and runs that rows kept out of them stop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import quiet_solve, slow_after
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import kaczjax
from kaczjax import Status
from kaczjax._legacy.inputs.data.split import Split

M, N, SIGMA = 9001, 12, 0.01
X0, ROOT = np.zeros(N), np.linspace(-1, 1.5, N)
MATRIX = np.random.default_rng(0).normal(size=(M, N)) / N**0.5
NOISE = SIGMA * np.random.default_rng(1).normal(size=M)


def F(x, rows):
    A, y = rows
    return jnp.tanh(A @ x) - y


def measured(noise=NOISE, A=MATRIX):
    return A, np.tanh(A @ ROOT) + noise


def solve(data=None, method="abnkam", x0=X0, **options):
    return quiet_solve(F, x0, method, data=data or measured(), noise_level="auto", **options)


def error(x):
    return np.linalg.norm(np.asarray(x) - ROOT)


def error_of_fit(data):
    return error(scipy.optimize.least_squares(lambda x: np.tanh(data[0] @ x) - data[1], X0).x)


@pytest.mark.parametrize(
    ("method", "dtype"),
    slow_after(1, [("abnkam", np.float64), ("abnkam", np.float32), ("auto", np.float64)]),
)
def test_it_finds_the_level_and_comes_near_the_fit(method, dtype):
    ratios = []
    for seed, sigma in enumerate([1e-3, 1e-2, 1e-1] * 2):
        noise = sigma * np.random.default_rng(seed).normal(size=M)
        sol = solve(tuple(map(dtype, measured(noise))), method, dtype(X0))
        assert (sol.status, sol.stage_name) == (Status.NOISE_LEVEL_REACHED, "abnkam")
        assert sol.noise_level == pytest.approx(np.linalg.norm(noise), rel=0.15)
        assert f"{sol.noise_level:.2e}" in sol.message and sol.passes < 30
        assert "ill conditioning" not in sol.message
        ratios.append(error(sol.x) / error_of_fit(measured(noise)))
    assert np.mean(ratios) < 1.3


@pytest.mark.parametrize("method", ["abnkam", "auto"])
@pytest.mark.slow
def test_with_a_known_level_the_steps_are_averaged_too(method):
    ratios = []
    for seed in range(6):
        noise = SIGMA * np.random.default_rng(seed).normal(size=M)
        level, data = np.linalg.norm(noise), measured(noise)
        sol = kaczjax.solve(F, X0, method, data=data, noise_level=level)
        assert sol.residual_norm <= 1.1 * level and sol.stage_name == "abnkam"
        ratios.append(error(sol.x) / error_of_fit(data))
    assert np.mean(ratios) < 3  # the first point within the level is over ten times as far


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_rows_without_noise_go_on_to_their_root(dtype):
    rotation = np.linalg.qr(MATRIX[:N])[0]
    lone = MATRIX * (np.arange(N) > 0)
    lone[4321, 0] = 0.5
    for A in (MATRIX, MATRIX * np.logspace(0, -1, N) @ rotation, lone):
        sol = solve(tuple(map(dtype, measured(0, A))), x0=dtype(X0))
        assert (sol.status, sol.noise_level) == (Status.CONVERGED, 0)
        assert error(sol.x) < 1e3 * np.finfo(dtype).eps ** 0.75


def ill_conditioned(kind, seed):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(N, N)))[0]
    return {
        "units": MATRIX * np.where(np.arange(N) % 2, 1, 1e-4),
        "gap": MATRIX * np.where(np.arange(N) % 2, 1, 3e-3) @ rotation,
        "offset": MATRIX @ rotation / 100 + 1 / N,
        "spread": MATRIX * np.logspace(0, -3, N) @ rotation,
    }[kind]


@pytest.mark.parametrize("kind", ["units", "gap", "offset", "spread"])
def test_a_plateau_of_ill_conditioning_is_no_noise_level(kind):
    for seed in range(3):
        A = ill_conditioned(kind, seed)
        sol = solve(measured(0, A))
        assert sol.status == Status.CONVERGED and error(sol.x) < 1e-6
        noise = 1e-6 * np.random.default_rng(seed).normal(size=M)
        sol = solve(measured(noise, A))
        assert sol.status == Status.NOISE_LEVEL_REACHED
        assert sol.residual_norm < 2 * np.linalg.norm(noise)


def test_a_limit_that_cuts_that_test_short_gives_no_success():
    data = measured(0, ill_conditioned("gap", 0))
    for limit in range(4, 16):
        sol = solve(data, max_passes=limit)
        assert sol.passes <= limit and sol.status in (Status.MAX_PASSES, Status.CONVERGED)


@pytest.mark.slow
def test_rows_of_which_the_mean_cannot_be_fitted_within_bounds_still_end():
    sol = solve(bounds=(-0.5, 1))
    fit = scipy.optimize.least_squares(
        lambda x: np.tanh(MATRIX @ x) - measured()[1], X0, bounds=(-0.5, 1)
    )
    assert sol.status == Status.NOISE_LEVEL_REACHED
    assert sol.residual_norm < 1.1 * np.linalg.norm(fit.fun)


@pytest.mark.slow
def test_a_run_that_diverges_fails():
    def outward(x, rows):
        return jnp.cbrt(jnp.cbrt(rows[0] @ (x - ROOT)))  # a projection overshoots ninefold

    data = (MATRIX[:, :1] * np.ones(N) + MATRIX / 100,)
    options = {"noise_level": "auto", "max_steps": 3000, "history": 100}
    sol = quiet_solve(outward, X0, "abnkam", data=data, **options)
    errors = sol.history.residual_norm
    assert not sol.success and np.nanmax(errors) > 10 * errors[0]


@pytest.mark.slow
def test_pytrees_with_rows_of_unequal_noise():
    def both(x, rows):
        A, fine, coarse = rows
        return {"fine": A @ x["a"] - fine, "coarse": A @ (x["a"] + x["b"]) - coarse}

    data = MATRIX, MATRIX @ ROOT + NOISE, 30 * NOISE[::-1]
    scale = {"fine": 1 / SIGMA, "coarse": 1 / (30 * SIGMA)}
    sol = kaczjax.solve(both, {"a": X0, "b": X0}, data=data, noise_level="auto", row_scale=scale)
    assert sol.status == Status.NOISE_LEVEL_REACHED
    assert sol.noise_level == pytest.approx((2 * M) ** 0.5, rel=0.3)
    assert error(sol.x["a"]) < 5e-3


@pytest.mark.slow
def test_auto_does_not_take_ill_conditioning_for_noise():
    sol = solve(measured(0, MATRIX * np.where(np.arange(N) % 2, 1, 1e-4)), "auto")
    assert sol.status == Status.CONVERGED and error(sol.x) < 1e-8


def test_a_run_that_never_improves_fails():
    for sol in (solve(x0=ROOT), solve((MATRIX, NOISE))):
        assert sol.status == Status.STALLED and "never fell" in sol.message
    y = np.where(np.arange(M) == 77, np.nan, measured()[1])
    assert "row 77 " in solve((MATRIX, y)).message


@pytest.mark.parametrize("size", [1, 1e3, 1e37])
def test_wild_rows_are_left_out(size):
    is_wild = np.random.default_rng(2).random(M) < 0.01
    for noise, most in ((NOISE, 2 * error_of_fit(measured())), (0, 1e-12)):
        sol = solve(measured(noise + size * is_wild))
        assert sol.status == Status.NOISE_LEVEL_REACHED and "left out" in sol.message
        assert error(sol.x) < most


def test_rare_rows_that_can_be_fitted_are_not_taken_for_wild():
    A = MATRIX.copy()
    A[:, 0] = np.arange(M) % 50 == 0
    sol = solve(measured(A=A))
    assert (sol.status, sol.stage_name) == (Status.NOISE_LEVEL_REACHED, "abnkam")
    assert error(sol.x) < 3 * error_of_fit(measured(A=A))


@pytest.mark.slow
def test_a_batch_under_jit_with_bounds():
    def outcome(y):
        sol = solve((MATRIX, y), bounds=(-1, 1.5), atol=1e-8)
        return sol.x, sol.status, sol.stage

    noises = [NOISE, 0, NOISE + (np.arange(M) % 97 == 0)]
    x, status, stage = jax.jit(jax.vmap(outcome))(np.stack([measured(e)[1] for e in noises]))
    assert (status.tolist(), stage.tolist()) == ([1, 0, 1], [0, 0, 1])
    assert np.all((x >= -1) & (x <= 1.5))
    assert_allclose(x, np.tile(ROOT, (3, 1)), atol=5e-3)
    assert_allclose(x[0], outcome(measured()[1])[0], rtol=1e-9)


@pytest.mark.slow
def test_sparse_rows_and_a_memmap(tmp_path, lenient_promotion):
    A, y = measured(A=MATRIX * (np.abs(MATRIX) > 0.2))
    np.save(tmp_path / "A.npy", A)
    for rows in (sparse.BCOO.fromdense(A, n_batch=1), np.load(tmp_path / "A.npy", mmap_mode="r")):
        assert_allclose(solve((rows, y)).x, solve((A, y)).x, rtol=1e-9)


@pytest.mark.slow
def test_watching_shows_the_rows_kept_out_and_changes_nothing():
    seen = []
    sol = solve(history=1000, callback=lambda _, norm: seen.append(norm))
    assert_allclose(sol.x, solve().x, rtol=1e-12)
    assert_array_equal(sol.history.residual_norm[1 : sol.steps + 1], seen)
    assert min(seen) == sol.noise_level and len(set(seen)) < 12


def test_limits_hold_and_a_run_resumes():
    sol = solve(max_steps=30)
    assert (sol.status, sol.steps) == (Status.MAX_STEPS, 30) and error(sol.x) < error(X0) / 5
    for limit in (1, 2, 3, 4, 6):
        sol = solve(max_passes=limit)
        assert (sol.status, sol.passes <= limit) == (Status.MAX_PASSES, True)
    run = kaczjax.start(F, X0, "abnkam", data=measured(), noise_level="auto", max_steps=30)
    assert_array_equal(run.finish().finish(max_steps=1000).solution().x, solve().x)


@pytest.mark.parametrize(("rows", "batch"), [(256, 32), (287, 255), (9001, 256), (300_001, 1000)])
@pytest.mark.slow
def test_steps_read_all_other_rows_evenly_and_none_kept_out(rows, batch):
    split = Split.of(jax.random.key(0), rows, batch)
    drawn = jax.vmap(split.batch)(jnp.arange(10 * rows // batch, dtype=np.int32))
    counts = np.bincount(drawn.ravel(), minlength=rows)
    assert len(counts) == rows and not counts[split.kept].any()
    sample = split.sample(jax.random.key(1), rows - len(split.kept))
    assert_array_equal(sample, np.delete(np.arange(rows), split.kept))
    others = np.delete(counts, split.kept)
    assert others.min() >= 4 and others.max() <= 15


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"data": None}, "needs them as data"),
        ({"data": (MATRIX[:255], NOISE[:255])}, "needs 256 or more"),
        ({"batch_size": M}, "leaves 8720 of the 9001"),
        ({"method": "newton"}, 'needs "abnkam" or "auto"'),
        ({"noise_factor": 2}, "no effect"),
        ({"noise_level": "automatic"}, 'a number or "auto"'),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        kaczjax.solve(F, X0, **{"data": measured(), "noise_level": "auto"} | options)
