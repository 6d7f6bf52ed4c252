"""Tall systems solved from sampled rows."""

import tempfile
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpy_reference as reference
import pytest
from helpers import quiet_solve, slow_after
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import kaczjax
from kaczjax import Status
from kaczjax._legacy.inputs.data import rows as taking
from kaczjax.methods import METHODS

M, N = 9001, 12  # more than two chunks, and no whole number of them
X0, ROOT = np.zeros(N), np.linspace(-1, 1.5, N)
MATRIX = np.random.default_rng(0).normal(size=(M, N)) / N**0.5
NOISE = 0.01 * np.random.default_rng(1).normal(size=M)


def F(x, rows):
    A, y = rows
    return jnp.tanh(A @ x) - y


def measured(A=MATRIX, noise=0.0):
    return A, np.tanh(A @ ROOT) + noise


def true_norm(x, data):
    return np.linalg.norm(np.tanh(data[0] @ np.asarray(x, float)) - data[1])


def solve(method="abnkam", data=None, atol=1e-9, **options):
    return quiet_solve(F, X0, method, data=data or measured(), atol=atol, **options)


@pytest.mark.parametrize("method", slow_after(5, [name for name in METHODS if name != "spectral"]))
def test_every_method_solves_all_rows_in_few_passes(method):
    sol = solve(method)
    assert sol.success and sol.passes <= 30
    assert true_norm(sol.x, measured()) <= 1e-9
    assert_allclose(sol.residual, F(sol.x, measured()), atol=1e-15)


@pytest.mark.parametrize(
    ("method", "options"),
    [("abnkam", {"theta": 0.2}), ("abnkam", {}), ("mrbnk", {"theta": 0.5}), ("mrnk", {})],
)
@pytest.mark.slow
def test_iterates_match_numpy_on_the_same_samples(method, options):
    seen, (A, y) = [], measured()

    def recording(x, rows):
        jax.debug.callback(seen.append, rows["number"])
        return F(x, (rows["A"], rows["y"]))

    data = {"A": A, "y": y, "number": np.arange(M)}
    run = kaczjax.start(recording, X0, method, data=data, batch_size=20, atol=0.0, **options)
    x, p = X0, 0 * X0
    whole_batch = {"theta": 0.0} if method == "abnkam" else {}
    for k in range(12):
        run = run.step()
        jax.effects_barrier()
        batches = list(dict.fromkeys(tuple(rows.tolist()) for rows in seen if len(rows) == 20))
        rows = list(batches[k])
        J = A[rows] / np.cosh(A[rows] @ x)[:, None] ** 2
        step = getattr(reference, method)
        p = step(J, np.tanh(A[rows] @ x) - y[rows], p, k, **whole_batch | options)
        x = x + p
        assert_allclose(run.x, x, rtol=1e-6, atol=1e-7)


def test_a_sample_has_distinct_rows_and_can_have_any():
    keys = jax.random.split(jax.random.key(0), 3000)
    samples = np.asarray(jax.vmap(lambda key: taking.draw(key, 103, 10))(keys))
    assert (np.diff(samples) > 0).all()
    assert_allclose(np.bincount(samples.ravel()), np.full(103, 3000 * 10 / 103), rtol=0.25)


def test_the_key_decides_the_run_and_pauses_do_not():
    first, again, other = (solve(key=jax.random.key(seed)) for seed in (1, 1, 2))
    assert_array_equal(first.x, again.x)
    assert not np.array_equal(first.x, other.x)
    norms = []
    watched = solve(key=jax.random.key(1), callback=lambda _, norm: norms.append(norm))
    assert_array_equal(first.x, watched.x)
    assert (len(norms), watched.passes) == (first.steps, first.passes)
    assert 0.1 < norms[0] / true_norm(X0, measured()) < 1


def test_jit_and_vmap_give_each_member_its_own_verdict():
    def outcome(y):
        sol = kaczjax.solve(F, X0, "abnkam", data=(MATRIX, y), atol=1e-9)
        return sol.x, sol.status

    x, status = jax.jit(jax.vmap(outcome))(np.stack([measured(noise=e)[1] for e in (0, NOISE)]))
    assert status.tolist() == [Status.CONVERGED, Status.STALLED]
    assert_allclose(x[0], ROOT, atol=1e-9)


@pytest.mark.parametrize("atol", [1e-9, None])
@pytest.mark.parametrize("method", ["abnkam", "auto"])
@pytest.mark.slow
def test_rare_rows_and_sorted_data(method, atol):
    A = MATRIX.copy()
    A[:-2, 0] = A[1:, 1] = 0  # only the last two rows see one unknown, and the first another
    blocks = MATRIX * (np.arange(M)[:, None] * N // M == np.arange(N))
    for data in (measured(A), measured(blocks)):
        sol = solve(method, data, atol)
        assert sol.success and sol.passes < 100
        assert_allclose(sol.x, ROOT, atol=1e-7)
    for row in (0, 4096, M - 1):
        sol = solve(method, measured(noise=1e-5 * (np.arange(M) == row)), atol)
        assert not sol.success and sol.passes < 1000


def test_the_default_rule_sees_a_rare_row_in_tiny_units():
    A = MATRIX.copy()
    A[:, 0], A[77] = 0, 1e-14 * np.eye(N)[0]
    sol = solve(data=measured(A), atol=None)
    assert sol.success
    assert_allclose(sol.x, ROOT, atol=1e-7)


@pytest.mark.slow
def test_the_default_rule_in_float32():
    data = [array.astype(np.float32) for array in measured()]
    sol = kaczjax.solve(F, X0.astype(np.float32), "abnkam", data=data)
    assert_allclose(sol.x, ROOT, atol=1e-5)


def test_auto_projects_when_the_data_are_ill_conditioned():
    rotation = np.linalg.qr(MATRIX[:N])[0]
    sol = solve("auto", measured(MATRIX * np.logspace(0, -4, N) @ rotation))
    assert (sol.success, sol.stage_name) == (True, "projection")
    assert_allclose(sol.x, ROOT, atol=1e-6)
    assert sol.passes < 20


@pytest.mark.parametrize("method", ["abnkam", "auto"])
@pytest.mark.slow
def test_noise_stops_the_run_or_is_named(method):
    data, level = measured(noise=NOISE), np.linalg.norm(NOISE)
    sol = solve(method, data, noise_level=level)
    assert sol.status == Status.NOISE_LEVEL_REACHED
    assert true_norm(sol.x, data) <= 1.1 * level
    sol = solve(method, data)
    assert not sol.success and sol.passes < 150
    assert "rows disagree" in sol.message
    assert sol.residual_norm == pytest.approx(true_norm(sol.x, data))
    if method == "auto":
        assert sol.residual_norm < level


@pytest.mark.parametrize("batch_size", [None, 2 * M])
def test_the_first_row_that_is_not_finite_is_named(batch_size):
    for column, value in ((1, np.nan), (0, np.inf)):
        data = [array.copy() for array in measured()]
        data[column][[5000, 8999]] = value
        sol = solve(data=data, batch_size=batch_size)
        assert sol.status == Status.NONFINITE
        assert "row 5000 " in sol.message


def test_limits_hold_and_a_run_resumes():
    data = measured(noise=NOISE)
    for method in ("abnkam", "auto"):
        for limit in (1, 2, 3, 4, 5, 9, 20):
            sol = solve(method, data, max_passes=limit)
            assert (sol.status, sol.passes <= limit) == (Status.MAX_PASSES, True)
    sol = solve(max_steps=5)
    assert (sol.status, sol.steps) == (Status.MAX_STEPS, 5)
    assert sol.residual_norm < true_norm(X0, measured()) / 2
    run = kaczjax.start(F, X0, "abnkam", data=measured(), atol=1e-9, max_steps=5)
    assert_array_equal(run.finish().finish(max_steps=1000).solution().x, solve().x)


def test_a_batch_of_all_rows_is_the_run_without_data():
    sol = solve(batch_size=2 * M)
    plain = kaczjax.solve(F, X0, "abnkam", args=(measured(),), atol=1e-9)
    assert (sol.steps, sol.passes) == (plain.steps, plain.passes)
    assert_array_equal(sol.x, plain.x)


def test_pytrees_args_bounds_weights_and_history():
    def pairs(x, rows, gain):
        return {"each": gain * x["w"][None] * rows[:, :2] - rows[:, :2], "sum": x["b"] + rows[:, 2]}

    data = np.column_stack([MATRIX[:, :2], np.full(M, -3.0)])
    sol = kaczjax.solve(
        pairs,
        {"w": np.zeros(2), "b": 0.0},
        data=data,
        args=2.0,
        atol=1e-9,
        bounds=(0, 5),
        row_scale={"each": 1 + np.abs(data[:, :2]), "sum": 2.0},
        history=200,
    )
    assert_allclose([*sol.x["w"], sol.x["b"]], [0.5, 0.5, 3], atol=1e-9)
    assert sol.residual["each"].shape == (M, 2)
    norms = sol.history.residual_norm
    assert norms[0] == pytest.approx(np.linalg.norm(data))
    assert norms[sol.steps] == pytest.approx(sol.residual_norm)


@pytest.mark.slow
def test_derivatives_are_those_of_the_whole_system():
    A, y = measured()
    weights = np.arange(1.0, N + 1)

    def loss(A, y, gain):
        sol = kaczjax.solve(
            lambda x, rows, gain: F(gain * x, rows), X0, "abnkam", data=(A, y), args=gain, atol=1e-9
        )
        return sol.x @ weights

    by_A, by_y, by_gain = jax.jit(jax.grad(loss, (0, 1, 2)))(A, y, 1.0)
    slopes = 1 - y**2
    adjoint = weights @ np.linalg.pinv(slopes[:, None] * A)
    assert_allclose(by_y, adjoint, atol=1e-10)
    assert_allclose(by_A, -np.outer(adjoint * slopes, ROOT), atol=1e-10)
    assert by_gain == pytest.approx(-ROOT @ weights)


def test_a_batch_too_large_to_read_from_a_memmap_is_refused():
    with tempfile.TemporaryFile() as file:
        A = np.memmap(file, float, "w+", shape=(2**26, N))  # 6 GiB of holes
    with pytest.raises(ValueError, match=r"batch_size=67108864 .* limit is 4,294,967,296"):
        kaczjax.solve(lambda x, A: A @ x, X0, "abnkam", data=A, batch_size=len(A))


@pytest.mark.slow
def test_a_memmap_is_read_in_slices(tmp_path):
    copies = 120
    A = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", float, (copies * M, N))
    A.reshape(copies, M, N)[:] = MATRIX
    y = np.tile(measured()[1], copies)
    solve(data=(A, y), atol=1e-7)
    tracemalloc.start()
    sol = solve(data=(A, y), atol=1e-7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sol.success and sol.passes == 4 and peak < A.nbytes / 10
    assert_allclose(sol.x, ROOT, atol=1e-9)

    def total(gain):
        data = (A[:M], y[:M])
        return kaczjax.solve(
            lambda x, r: F(gain * x, r), X0, "abnkam", data=data, atol=1e-9
        ).x.sum()

    assert jax.grad(total)(1.0) == pytest.approx(-ROOT.sum())


@pytest.mark.slow
def test_work_memory_does_not_grow_with_the_rows():
    def work(m):
        data = jax.ShapeDtypeStruct((m, N), float), jax.ShapeDtypeStruct((m,), float)
        program = jax.jit(lambda data: kaczjax.solve(F, X0, data=data))
        return program.lower(data).compile().memory_analysis().temp_size_in_bytes

    assert work(10**8 + 1) < 4e6  # a hundredth of a byte for each number in the data


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (F, {"data": (MATRIX, NOISE[1:])}, "equally many rows"),
        (F, {"data": (MATRIX[:0], NOISE[:0])}, "no rows"),
        (F, {"data": {}}, "no rows"),
        (F, {"data": (MATRIX, 1.0)}, "Pass that in args"),
        (F, {"data": None, "batch_size": 5}, "without data"),
        (F, {"batch_size": 0}, "batch_size must be a whole number of at least 1"),
        (F, {"method": "spectral"}, "cannot sample"),
        (F, {"method": "abnk", "row_norms": NOISE + 1}, "cannot be arrays"),
        (F, {"linear_solver": "sparse"}, "only some of the rows"),
        (lambda x, rows: rows[0] @ x - NOISE, {}, "close over"),
        (lambda x, rows: MATRIX @ x - NOISE, {}, "close over|first axis"),
        (lambda x, rows: F(x, rows) @ rows[0], {}, "first axis"),
        (lambda x, rows: F(x, rows) - rows[1].mean(), {}, "changed with the others"),
        (lambda x, rows: jnp.cumsum(F(x, rows)), {}, "changed with the others"),
        (lambda x, rows: F(x, rows) / len(rows[1]), {}, "changed with the others"),
    ],
)
def test_bad_data_and_an_f_that_mixes_rows_are_errors(function, options, message):
    def run(x0):
        return kaczjax.solve(function, x0, **{"data": measured()} | options)

    for call in (run, jax.jit(run)):
        with pytest.raises(ValueError, match=message):
            call(X0)


@pytest.mark.usefixtures("lenient_promotion")
@pytest.mark.parametrize("door", ["abnkam", "auto", "fit"])
@pytest.mark.slow
def test_the_rows_of_a_sparse_matrix(door):
    rng = np.random.default_rng(0)
    entries, indices = rng.normal(size=(6000, 3)), rng.integers(10, size=(6000, 3, 1))
    A, root = sparse.BCOO((entries, indices), shape=(6000, 10)), np.arange(10.0)

    def solve(A):
        given = lambda x, rows: rows["A"] @ x - rows["b"], np.zeros(10)
        data = {"A": A, "b": A @ root}
        if door == "fit":
            return kaczjax.least_squares(*given, data=data)
        return kaczjax.solve(*given, door, data=data, atol=1e-8)

    assert_allclose(solve(A).x, root, atol=1e-8)
    with pytest.raises(ValueError, match="n_batch=1"):
        solve(A.update_layout(n_batch=0))
