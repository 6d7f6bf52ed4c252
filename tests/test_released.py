"""What was written against a released kaczjax, or stored with one, still works."""

import pickle
import runpy
import warnings
from pathlib import Path

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status

FOLDER = Path(__file__).parent / "released"
RELEASES = {"3e10db8": 13, "3585d6e": 16}  # with the number of their methods


def load(release):
    """From `released/write_pickles.py`."""
    return pickle.loads((FOLDER / f"{release}.pickle").read_bytes())


@pytest.fixture(scope="module", params=RELEASES)
def stored(request):
    return load(request.param) | {"release": request.param}


def test_a_stored_solution_opens_whole(stored):
    sol = jax.jit(lambda sol: sol)(stored["tree"])
    assert (sol.status, sol.stage_name) == (Status.CONVERGED, "newton")
    assert_allclose([sol.x["u"], sol.x["v"], sol.aux], [2, 3, 5])
    assert_allclose([sol.residual["a"], sol.residual["b"], sol.residual_norm], 0, atol=1e-10)
    assert f"{sol.steps} steps and {sol.passes} passes" in sol.message
    assert "CONVERGED" in repr(sol)
    assert "CONVERGED" in sol._repr_html_()


def test_a_stored_history_opens_whole(stored):
    history = stored["history"].history
    assert_allclose(history.error, [1, 0.5, 0.05])
    assert_allclose(history.residual_norm, [3, 2.25, 0.2025])
    assert_allclose(history.block_size, 1)


def test_stored_failures_keep_their_advice(stored):
    assert "within the bounds" in stored["failure"].message
    assert stored["failure"].x.dtype == np.float32
    with pytest.raises(kaczjax.SolveError, match="1 of 2 solves succeeded"):
        stored["batch"].raise_if_failed()


def test_stored_methods_equal_new_ones(stored):
    assert len(stored["defaults"]) == RELEASES[stored["release"]]
    for method in stored["defaults"]:
        assert method == type(method)()
        assert jax.tree.structure(method) == jax.tree.structure(type(method)())
    assert stored["options"] == [
        kaczjax.Auto(dense_limit=0),
        kaczjax.ABNKAm(theta=0.1, beta_max=2.0, weights="uniform", row_norms="exact"),
        kaczjax.NGRKm(alpha=0.9, beta=0.02, patience=50),
    ]
    for method in stored["options"]:
        assert_allclose(kaczjax.solve(lambda x: x**2 - 4, [1, 3], method, atol=1e-9).x, 2)


def test_what_only_the_second_release_could_store_opens_whole():
    stored = load("3585d6e")
    assert_allclose([stored["fit"].x, stored["fit"].covariance[0, 0]], [2, 1])
    assert "x=2.0 ± 1.0" in repr(stored["fit"])
    assert "linear_solver=diagonal" in repr(stored["sparse"])
    assert "row 1 of the data" in stored["bad row"].message
    assert stored["newer options"] == [
        kaczjax.Auto(linear_solver="krylov"),
        kaczjax.Newton(patience=20, balance=False),
        kaczjax.LevenbergMarquardt(damping=0.1, min_gain=0.05),
        kaczjax.Spectral(patience=50),
    ]


def test_a_stored_optimizer_goes_on(stored):
    optimizer, state = kaczjax.compat.abnkam(theta=0.1), stored["optax"]
    x = state.previous - 34 / 936 * jnp.array([-6.0, 30.0])  # the stored state's one step
    assert_allclose(state.previous, [1, 3])
    for _ in range(20):
        updates, state = optimizer.update(None, state, x, residual_fn=lambda x: x**2 - 4)
        x += updates
    assert state.steps == 21
    assert_allclose(x, 2)


@pytest.mark.parametrize("n", [4, 500])
@pytest.mark.slow
def test_a_default_solve_can_be_exported(n):
    def root(p):
        return kaczjax.solve(families.coupled, jnp.zeros(n), args=p).x

    u = np.linspace(1, 2, n)
    p = families.coupled(u, 0)
    assert_allclose(jax.export.export(jax.jit(root))(p).call(p), u, rtol=1e-8)


@pytest.mark.parametrize("release", RELEASES)
def test_a_program_written_against_a_release_still_runs(release):
    with jax.numpy_dtype_promotion("standard"), warnings.catch_warnings():
        names = runpy.run_path(str(FOLDER / f"program_{release}.py"))
    assert names["sol"].steps > 0
