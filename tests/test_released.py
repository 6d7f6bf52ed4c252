"""What was stored with a released kaczjax still opens."""

import pickle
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
RELEASES = {"3e10db8": 13, "3585d6e": 16, "d0b6baf": 16}  # with the number of their methods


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


@pytest.mark.parametrize("release", ["3585d6e", "d0b6baf"])
def test_stored_fits_and_newer_methods_open_whole(release):
    stored = load(release)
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


def test_a_stored_branch_opens_whole():
    stored = load("d0b6baf")
    branch = jax.jit(lambda branch: branch)(stored["branch"])
    x, parameter = (np.asarray(v)[: branch.size] for v in (branch.x, branch.parameter))
    assert_allclose(x**3 - 3 * x, parameter, atol=1e-13)
    assert_allclose([branch.folds.x[:2], branch.folds.parameter[:2]], [[-1, 1], [2, -2]])
    assert branch.success and "2 folds" in repr(branch)
    assert "solve at first failed" in stored["no branch"].message


def test_a_stored_comparison_opens_whole():
    table = load("d0b6baf")["comparison"]
    assert list(table) == ["abnkam", "auto"] and str(table).count("CONVERGED") == 2
    assert table.speedup("auto") == table["auto"].seconds / table["abnkam"].seconds
    assert_allclose(table["abnkam"].solution.history.residual_norm, [3, 2.25, 0.2025])


def test_the_other_stored_results_open_whole():
    stored = load("d0b6baf")
    assert stored["fixed point"].stage_name == "anderson"
    assert_allclose([stored["fixed point"].x, *stored["scipy"].x], [0.739085133, 2])
    assert_allclose([stored["robust fit"].x, stored["robust fit"].standard_errors], [2, 1])
    assert "degrees_of_freedom=1" in repr(stored["robust fit"])
    assert stored["noise"].noise_level == pytest.approx(0.64, rel=0.2)
    assert f"{stored['noise'].noise_level:.2e}" in stored["noise"].message
    status, error = stored["others"]
    assert status is Status.STALLED and isinstance(error, kaczjax.SolveError)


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
