"""With noise_level="auto", a level counts as noise only on a proof that no root is near."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quiet_solve

import kaczjax
from kaczjax import Status
from kaczjax._legacy.engine.sampled import no_root
from kaczjax._legacy.inputs.data import reading
from kaczjax._legacy.linear.solvers.interface import Task
from kaczjax._linear.maps import LinearMap
from kaczjax._linear.vector import Vector

TRUTH = np.random.default_rng(0).normal(size=4000)


def vector(array):
    return Vector((jnp.asarray(array),))


def as_map(A):
    def times(M):
        return lambda v: v.map(lambda entries: M @ entries)

    return LinearMap(times(A), times(A.T), vector(0 * A[0]), vector(0 * A[:, 0]))


def in_batches(A, b, count):
    def on_batch(number, x, unit):
        rows, values = (jnp.stack(np.split(whole, count))[number % count] for whole in (A, b))
        return as_map(rows), vector(values)

    columns = vector(np.ones(A.shape[1]))
    return SimpleNamespace(on_batch=on_batch, columns=columns, problem=SimpleNamespace(eps=2e-16))


def test_each_proof_finds_noise_and_never_excludes_a_root():
    @jax.jit
    def proofs(A, b, reach):
        task = Task(as_map(A), vector(b), None, 1e-6, 10_000, 10_000)
        solver = no_root.CGLSWithin(reach / jnp.linalg.norm(b))
        answer = solver.advance(task, np.True_, None, False)[0]
        quick = no_root.by_batches(in_batches(A, b, 10), vector(0 * A[0]), 1, reach, 3000)[0]
        return jnp.stack([answer.residual2 > 1e-12, quick])

    for seed in range(10):
        rng = np.random.default_rng(seed)
        rank = rng.choice([1, 7, 30])
        A = rng.normal(size=(100, rank)) * np.logspace(0, -1, rank) @ rng.normal(size=(rank, 30))
        b = A @ rng.normal(size=30)
        distance = np.linalg.norm(np.linalg.lstsq(A, b)[0])
        assert not proofs(A, b, 1.001 * distance).any()
        by_cgls, by_batches = proofs(A, b + b.std() * rng.normal(size=100), 3 * distance)
        assert by_cgls and (by_batches or rank == 1)  # where all of its planes are parallel


@pytest.mark.parametrize("k", [1, 5])
def test_the_spectrum_of_columns_in_groups(k):
    A = np.repeat(np.random.default_rng(0).normal(size=(3200, 100)), k, axis=1)
    x = vector(np.repeat(TRUTH[:100], k))
    found = no_root.spectrum(in_batches(A, 0 * A[:, 0], 16), x, 1, np.True_)
    assert np.array(found) == pytest.approx([k, k], rel=0.2)


def linear(x, rows):
    return (x[rows[0]] * rows[1]).sum(1) - rows[2]


def run(places, values, x, noise=0.0, F=linear, **options):
    data = jax.tree.map(jnp.asarray, (places, values, F(x, (places, values, 0)) + noise))
    return quiet_solve(F, 0 * x, "abnkam", data=data, noise_level="auto", **options)


def sparse_rows(m, n, per_row, gap):
    rng = np.random.default_rng(0)
    places, truth = rng.integers(n, size=(m, per_row)), rng.normal(size=n)
    values = rng.normal(size=(m, per_row)) * np.where(places % 2, 1, 1 / gap)
    return (places, values, (truth[places] * values).sum(1)), truth


@pytest.mark.slow
@pytest.mark.optimized
def test_a_plateau_is_no_noise_with_many_unknowns_and_few_rows():
    data, truth = sparse_rows(15_000, 1500, per_row=8, gap=30)
    sol = run(*data[:2], truth)
    assert sol.status == Status.CONVERGED and np.abs(sol.x - truth).max() < 1e-10

    A = np.random.default_rng(0).normal(size=(6000, 1100)) * np.where(np.arange(1100) % 2, 1, 1e-2)
    data = jnp.asarray(A), A.sum(1)
    sol = kaczjax.solve(
        lambda x, rows: rows[0] @ x - rows[1], 0 * A[0], data=data, noise_level="auto", rtol=1e-8
    )
    assert sol.status == Status.CONVERGED and np.abs(sol.x - 1).max() < 1e-4


def twin_rows(m, n, gap):
    """The unknowns come in pairs of nearly the same effect."""
    rng = np.random.default_rng(gap)
    places, values = rng.integers(n, size=(m, 25)), rng.normal(size=(m, 25))
    nearly = values * (1 + rng.normal(size=values.shape) / gap)
    return np.hstack([places | 1, places & ~1]), np.hstack([nearly, values])


@pytest.mark.slow
@pytest.mark.optimized
def test_nor_where_that_test_is_costly():
    (places, values, _), truth = sparse_rows(20_000, 4000, per_row=50, gap=100)
    for rows, x in (
        ((places, values), truth),
        ((places, values), truth * np.where(np.arange(4000) % 2, 1, 100)),
        (twin_rows(20_000, 4000, gap=100), truth),
    ):
        sol = run(*rows, x)
        assert sol.status == Status.CONVERGED and np.abs(sol.x - x).max() < 1e-7

    # Gaps too small to show as a far fall of the error. On the plateau x is wrong by over 2.
    twins, alike = twin_rows(20_000, 4000, gap=20)
    sizes = np.exp(np.random.default_rng(1).normal(size=(20_000, 1)) / 2)
    for rows in (twin_rows(20_000, 4000, gap=5), (twins, np.abs(alike)), (twins, sizes * alike)):
        sol = run(*rows, truth, max_passes=600)
        assert sol.status == Status.MAX_PASSES and np.abs(sol.x - truth).max() < 0.2

    sol = run(places, values, truth, np.random.default_rng(3).normal(size=20_000))
    assert sol.status == Status.NOISE_LEVEL_REACHED and "ill conditioning" in sol.message


def rays(side, m=20_000):
    rng = np.random.default_rng(1)
    angles, centres = rng.uniform(0, np.pi, (m, 1)), rng.uniform(0, side, (2, m, 1))
    along = (np.arange(side) - side // 2) * np.stack([np.cos(angles), np.sin(angles)])
    down, across = (centres + along).astype(int) % side
    return side * down + across, np.ones((m, side))


def in_groups(places, values, k, gap):
    """Each unknown becomes k of nearly the same effect."""
    errors = np.random.default_rng(2).normal(size=(k, *values.shape)) / gap
    return np.hstack([k * places + j for j in range(k)]), np.hstack(values * (1 + errors))


def assert_on_its_way(sol, truth):
    """On these plateaus x is wrong by 2 or more."""
    assert sol.status == Status.MAX_PASSES and np.abs(sol.x - truth).max() < 0.2


@pytest.mark.slow
@pytest.mark.optimized
def test_nor_a_gap_below_singular_values_that_decay():
    rng = np.random.default_rng(1)
    window = (rng.integers(2000, size=(20_000, 1)) + np.arange(25)) % 2000
    blur = in_groups(window, 1 + 0.3 * rng.normal(size=window.shape), 2, gap=30)
    assert_on_its_way(run(*blur, TRUTH, max_passes=1500), TRUTH)
    # With a mean, x favours the strongest direction, and the proof needs only a short reach.
    for k, side, gap, mean in ((2, 44, 10, 0), (2, 44, 30, 1), (10, 20, 30, 0.3)):
        truth = mean + TRUTH[: k * side**2]
        assert_on_its_way(run(*in_groups(*rays(side), k, gap), truth, max_passes=1000), truth)


@pytest.mark.slow
@pytest.mark.optimized
def test_nor_a_root_that_lies_mostly_along_weak_directions():
    for times in (3, 30):
        truth = TRUTH + times * np.outer(TRUTH[::2], [1, -1]).ravel()
        assert_on_its_way(run(*twin_rows(20_000, 4000, gap=30), truth, max_passes=600), truth)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="it lies beyond the short reach")
def test_nor_such_a_root_behind_a_smooth_image():
    truth = 1 + 6 * np.outer(TRUTH[: 44**2], [1, -1]).ravel()
    assert not run(*in_groups(*rays(44), 2, gap=100), truth, max_passes=400).success


@pytest.mark.slow
@pytest.mark.optimized
def test_nor_where_curvature_or_a_bound_spoils_the_step():
    def curved(x, rows):
        return linear(jnp.sinh(x), rows)

    rows, inside = twin_rows(20_000, 4000, gap=30), TRUTH.clip(0)
    assert_on_its_way(run(*rows, TRUTH, F=curved, max_passes=6000), TRUTH)
    assert_on_its_way(run(*rows, inside, bounds=(0, np.inf), max_passes=600), inside)
    sol = run(*rows, TRUTH, bounds=(-1.5, np.inf))
    assert sol.status == Status.STALLED and "could not be shown to be noise" in sol.message


@pytest.mark.slow
@pytest.mark.optimized
def test_nor_with_under_two_equations_for_each_unknown():
    truth, noise = TRUTH[:400], np.random.default_rng(3).normal(size=600) / 10
    rows = twin_rows(600, 400, gap=30)
    sol = run(*rows, truth, atol=1e-9)
    assert sol.status == Status.CONVERGED and np.abs(sol.x - truth).max() < 1e-7
    assert run(*rows, truth, noise).status == Status.NOISE_LEVEL_REACHED
    # The steps can fit all that they read, and the rest of the error is no noise.
    assert run(*twin_rows(400, 400, gap=1), truth).status == Status.STALLED
    # Likewise where they are fitted to rounding, which is noise, but not the level.
    places, values = (np.tile(a, (2, 1)) for a in twin_rows(300, 4000, gap=1))
    places[::7], values[::7] = twin_rows(86, 4000, gap=2)
    assert not run(places, np.float32(values), np.float32(TRUTH), max_passes=2000).success


@pytest.mark.slow
@pytest.mark.optimized
def test_nor_where_a_sample_is_too_large_to_hold(monkeypatch):
    monkeypatch.setattr(reading, "_SAMPLE_BYTES", 2**18)
    truth, noise = TRUTH[:400], np.random.default_rng(3).normal(size=4001) * 1e-4
    rows = twin_rows(4001, 400, gap=100)
    sol = run(*rows, truth, atol=1e-9)
    assert sol.status == Status.CONVERGED and np.abs(sol.x - truth).max() < 1e-7
    sol = run(*rows, truth, noise, atol=1e-9)
    assert sol.status == Status.NOISE_LEVEL_REACHED
    assert sol.residual_norm < 1.1 * np.linalg.norm(noise)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_noise_of_a_scan_is_proved_in_a_few_reads():
    places, values = rays(64)
    image, noise = np.float32(1 + TRUTH[:64].repeat(64) / 10), np.float32(TRUTH.repeat(5))
    rows = jnp.asarray(places), jnp.float32(values)
    sol = jax.vmap(lambda level: run(*rows, image, level * noise))(np.float32([1, 3]))
    assert np.all(sol.status == Status.NOISE_LEVEL_REACHED) and np.all(sol.passes < 30)
    assert sol.residual_norm == pytest.approx(np.linalg.norm(noise) * np.array([1, 3]), rel=0.1)
