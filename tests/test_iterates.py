"""The methods take the paper's steps, and have the properties that it proves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpy_reference as reference
import pytest
from helpers import iterates, linear, quiet_solve, random_linear_system
from numpy.testing import assert_allclose, assert_array_equal

import kaczjax

M, N = 9, 7
A, B, X0, _ = random_linear_system(0, M, N)
WEIGHTS = np.linspace(1, 4, M)


def F(x):
    return jnp.asarray(A) @ (x + 0.3 * jnp.sin(x)) - B


def numpy_F(x):
    return A @ (x + 0.3 * np.sin(x)) - B


def jacobian(x):
    return A * (1 + 0.3 * np.cos(x))


def row_norms(x):
    return jnp.linalg.norm(A * (1 + 0.3 * jnp.cos(x))[None], axis=1)


@pytest.mark.parametrize(
    ("method", "step", "options", "ours_only"),
    [
        ("abnkam", reference.abnkam, {}, {}),
        ("abnkam", reference.abnkam, {"theta": 0.05}, {}),
        ("abnkam", reference.abnkam, {"theta": 1}, {}),
        ("abnkam", reference.abnkam, {"theta": 0.1, "beta_max": 0.2}, {}),
        ("abnkam", reference.abnkam, {"fallback": False}, {}),
        ("abnkam", reference.abnk2, {}, {"delta_tol": 1}),
        ("abnkam", reference.abnkam, {"weights": np.ones(M)}, {"weights": "uniform"}),
        ("abnk2", reference.abnk2, {"theta": 0.2}, {}),
        ("abnk2", reference.abnk2, {"weights": WEIGHTS}, {"row_norms": row_norms}),
        ("abnk", reference.abnkm, {"alpha": 1.5}, {"row_norms": "exact"}),
        ("abnkm", reference.abnkm, {"theta": 0.1, "beta": 0.4, "weights": WEIGHTS}, {}),
        ("mrbnk", reference.mrbnk, {"theta": 0.3}, {"inner_rtol": 1e-13}),
        ("rb-cnk", reference.rb_cnk, {}, {"inner_rtol": 1e-13}),
        ("mrnk", reference.mrnk, {"alpha": 0.9}, {}),
        ("nk", reference.nk, {"alpha": 1.2}, {}),
    ],
)
def test_iterates_match_the_literal_numpy_version(method, step, options, ours_only):
    run = kaczjax.start(F, X0, method, atol=0, **options | ours_only)
    expected = reference.iterates(step, numpy_F, jacobian, X0, 12, **options)
    assert_allclose(iterates(run, 12), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("method", ["nurk", "nrk", "ngrk"])
def test_random_rows_have_the_stated_distribution(method):
    f = np.array([3.0, -2.9, 1.0, 0.5])

    def chosen(key):
        x = kaczjax.solve(lambda x: x + f, jnp.zeros(4), method, key=key, atol=0, max_steps=1).x
        return x != 0

    shares = jax.vmap(chosen)(jax.random.split(jax.random.key(1), 4000)).mean(axis=0)
    expected = {"nurk": np.ones(4), "nrk": f**2, "ngrk": f**2 * [1, 1, 0, 0]}[method]
    assert_allclose(shares, expected / expected.sum(), atol=0.03)


def test_ngrkm_is_a_greedy_row_step_plus_momentum():
    path = np.vstack([X0, X0, iterates(kaczjax.start(F, X0, "ngrkm", atol=0, beta=0.25), 10)])
    for before, x, after in zip(path, path[1:], path[2:], strict=False):
        f = numpy_F(x)
        rows = np.flatnonzero(f**2 >= (np.max(f**2) + np.mean(f**2)) / 2)
        options = [x + reference.row_step(jacobian(x), f, i) + 0.25 * (x - before) for i in rows]
        assert any(np.allclose(after, option) for option in options)


def test_a_key_repeats_a_run_exactly():
    def x(key):
        return quiet_solve(F, X0, "nrk", key=key, atol=0, max_steps=30).x

    assert_array_equal(x(jax.random.key(3)), x(jax.random.PRNGKey(3)))
    assert_array_equal(x(None), x(None))
    assert not np.allclose(x(jax.random.key(3)), x(jax.random.key(4)))


SHAPES = [(12, 12, None), (20, 8, None), (8, 20, None), (12, 12, 5), (8, 20, 3)]


@pytest.mark.parametrize(("m", "n", "rank"), SHAPES)
def test_linear_limit_is_the_nearest_root_and_steps_are_orthogonal_to_the_error(m, n, rank):
    for seed in range(5):
        A, b, x0, nearest = random_linear_system(seed, m, n, rank)
        run = kaczjax.start(linear, x0, "abnkam", args=(A, b), atol=1e-12)
        assert_allclose(run.finish().solution().x, nearest, atol=1e-10)
        path = [x0]
        for _ in range(15):
            run = run.step()
            path.append(run.x)
        errors = np.array(path) - nearest
        assert np.all(np.diff(np.linalg.norm(errors, axis=1)) <= 1e-12)
        assert_allclose(np.sum(np.diff(errors, axis=0) * errors[1:], axis=1), 0, atol=1e-10)


def test_with_every_row_abnkam_is_craigs_method():
    A, b, x0, nearest = random_linear_system(1, 8, 20, rank=6)
    x, r = x0, b - A @ x0
    p, expected = A.T @ r, []
    for _ in range(6):
        x, previous = x + (r @ r) / (p @ p) * p, r
        r = b - A @ x
        p = A.T @ r + (r @ r) / (previous @ previous) * p
        expected.append(x)
    run = kaczjax.start(linear, x0, "abnkam", args=(A, b), atol=0, select=lambda *_: True)
    path = iterates(run, 6)
    assert_allclose(path, expected, atol=1e-9)
    assert_allclose(path[-1], nearest, atol=1e-9)


def test_abnk2_cuts_the_squared_error_by_the_proven_amount():
    A, b, x0, nearest = random_linear_system(2, 15, 10)
    path = np.vstack([x0, iterates(kaczjax.start(linear, x0, "abnk2", args=(A, b), atol=0), 20)])
    for x, gain in zip(path, -np.diff(np.sum((path - nearest) ** 2, axis=1)), strict=False):
        f = A @ x - b
        rows = reference.greedy_set(f, 0.5)
        assert gain >= (1 - 1e-8) * f[rows] @ f[rows] / np.linalg.norm(A[rows], 2) ** 2


@pytest.mark.parametrize("method", ["abnkam", "mrbnk"])
def test_a_users_rule_replaces_the_greedy_one(method):
    def halves(residual, x, step, key):
        return {"low": step % 2 == 0, "high": residual["high"] != 0}

    def parts(x):
        return {"low": x[:2] - 1, "high": x[2:] - 2}

    sol = quiet_solve(parts, jnp.zeros(5), method, select=halves, atol=0, history=1, max_steps=1)
    assert sol.history.block_size[0] == 5
    assert_allclose(sol.x, [1, 1, 2, 2, 2])


def test_an_empty_block_is_skipped():
    sol = kaczjax.solve(lambda x: x - 1, 0.0, "abnkam", select=lambda f, x, step, key: step == 3)
    assert (sol.x, sol.steps) == (1, 4)


def test_probed_row_norms_are_exact_on_a_narrow_band():
    def banded(x):
        return jnp.arange(1.0, 61.0) * x - jnp.roll(x, 1) - 1

    norms = np.hypot(np.arange(1.0, 61.0), 1)
    given, probed = (
        iterates(kaczjax.start(banded, np.zeros(60), "abnk", atol=0, row_norms=source), 5)
        for source in (norms, 4)
    )
    assert_allclose(probed, given, atol=1e-14)


def test_a_nonfinite_trial_is_halved_and_drops_the_momentum():
    def logs(x):
        return jnp.log(x) - jnp.array([0.0, 0.1])

    x0 = np.array([5.0, 4.0])
    sol = kaczjax.solve(logs, x0, "abnkam", history=3)
    f = np.log(x0) - [0, 0.1]
    g = f / x0
    assert np.min(x0 - (f @ f) / (g @ g) * g) < 0
    assert_allclose(sol.history.step_size[0], (f @ f) / (g @ g) / 2)
    assert (sol.history.momentum[1], sol.history.fallback[1]) == (0, 1)
    assert_allclose(sol.x, np.exp([0, 0.1]))


def test_a_step_costs_one_evaluation_and_one_vjp():
    calls = {"F": 0, "vjp": 0}

    def count(name, value):
        def tally(value):
            calls[name] += 1
            return value

        return jax.pure_callback(tally, jax.ShapeDtypeStruct(value.shape, value.dtype), value)

    counted = jax.custom_vjp(lambda x: count("F", x))
    counted.defvjp(lambda x: (count("F", x), None), lambda _, u: (count("vjp", u),))
    sol = kaczjax.solve(lambda x: counted(x) ** 3 - 8, [1.0, 3.0], "abnkam", atol=1e-9)
    assert calls == {"F": sol.steps + 2, "vjp": sol.steps + 1}
    assert sol.passes == sum(calls.values())
