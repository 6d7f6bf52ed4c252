"""Bundles and pose graphs. The oracles are solvers with analytic Jacobians, and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import sparse_peers
import sparse_sets
from helpers import quiet_fit as fit
from numpy.testing import assert_allclose

from kaczjax import Status
from kaczjax._legacy.linear.sparse.gram_analysis import analyse_fit
from kaczjax._linear.sparse.detection import Products, detect
from kaczjax._linear.vector import Vector

pytestmark = pytest.mark.usefixtures("lenient_promotion")


def bundle_pattern(rng, cameras, points, lens=9, shared=0):
    point = np.repeat(np.arange(points), 3)
    camera = (rng.integers(cameras, size=points)[point] + np.arange(3 * points)) % cameras
    parts = [
        sp.kron(sp.eye_array(count, format="csr")[index], np.ones((2, width)))
        for index, count, width in ((camera, cameras, lens), (point, points, 3))
    ]
    return sp.csr_array(sp.hstack([*parts, np.ones((6 * points, shared))]))


def network_pattern(rng, n):
    ends = np.c_[np.arange(3 * n) % n, (np.arange(3 * n) + rng.integers(1, 60, 3 * n)) % n]
    return sp.csr_array((np.ones(6 * n), ends.ravel(), 2 * np.arange(3 * n + 1)))


def patterns(rng):
    yield "Schur complement", bundle_pattern(rng, 8, 200)
    yield (
        "Schur complement",
        (J := bundle_pattern(rng, 9, 150, 6, 2))[:, rng.permutation(J.shape[1])],
    )
    yield "Schur complement", bundle_pattern(rng, 60, 300, lens=1)
    yield "sparse LU", network_pattern(rng, 900)


def test_the_pattern_is_found_and_its_factors_solve_the_normal_equations():
    rng = np.random.default_rng(0)
    for name, J in patterns(rng):
        J.eliminate_zeros()
        J.sort_indices()
        J.data = rng.uniform(0.5, 1, J.nnz) * rng.choice([-1, 1], J.nnz)
        pattern = detect(Products(J.dot, J.T.dot, J.shape, 2.0**-52))
        assert (pattern != (J != 0)).nnz == 0
        gram, b = analyse_fit(pattern, False).gram, rng.normal(size=J.shape[1])
        assert gram.name == name

        def solve(shift, gram=gram, J=J, b=b):
            return gram.solve(J.data, shift, Vector((b,)), True).ravel()

        shifts = np.array([1e-3, 1.0])
        for d, shift in zip(jax.vmap(solve)(shifts), shifts, strict=True):
            assert_allclose(J.T @ (J @ d) + shift * d, b, atol=1e-8)


def test_detection_keeps_to_its_budget():
    rng, calls = np.random.default_rng(0), []
    long = sp.random_array((1000, 3000), density=0.2, rng=rng)
    J = sp.csr_array(sp.vstack([sp.random_array((30_000, 3000), density=1e-3, rng=rng), long]))
    counted = Products(lambda v: calls.append(1) or J @ v, J.T.dot, J.shape, 2.0**-52)
    assert detect(counted) is None and len(calls) < 2100


@pytest.mark.slow
def test_a_free_gauge_is_no_failure():
    arrays = sparse_sets.made_up_bundle(8, 300)
    F, x0 = sparse_sets.bundle(arrays)
    sol = fit(F, x0)
    assert (sol.status, sol.stage_name) == (Status.CONVERGED, "damped")
    assert "Schur complement" in repr(sol) and sol.steps < 20
    cost = sparse_peers.bundle(arrays, jax.tree.map(np.array, x0))[1]
    assert (1 - 1e-6) * cost < sol.residual_norm**2 <= (1 + 1e-12) * cost


@pytest.mark.slow
def test_points_that_run_off_leave_a_settled_cost_and_say_so():
    arrays = sparse_sets.made_up_bundle(8, 300)
    # Three points are seen as if they lay behind the cameras, which is beyond infinity.
    lenses, is_far = arrays["cameras"][arrays["camera"]], arrays["point"] < 3
    beyond = jax.vmap(sparse_sets.project, (0, None))(lenses, np.array([0, 0, 3000.0]))
    arrays["pixels"] = np.where(is_far[:, None], beyond, arrays["pixels"])
    arrays["points"][:3] = 0.1, 0.1, -20
    F, x0 = sparse_sets.bundle(arrays)
    cost = sparse_peers.bundle(arrays, jax.tree.map(np.array, x0))[1]
    sol = fit(F, x0)
    assert sol.status == Status.DIVERGED and "cost has settled" in sol.message
    early = fit(F, x0, rtol=1e-6)
    assert early.success and early.steps < 100
    assert max(sol.residual_norm, early.residual_norm) ** 2 < (1 + 1e-4) * cost

    # Their damping must not hide a gain elsewhere: in two unknowns of nearly the same effect.
    def with_twins(x):
        a, b = x["twins"]
        return F(x), jnp.stack([a + b, a + (1 + 1e-5) * b - 10])

    sol = fit(with_twins, x0 | {"twins": np.zeros(2)}, rtol=1e-6)
    assert not sol.success or np.sum(sol.residual[1] ** 2) < 1e-6 * cost


@pytest.mark.slow
def test_a_pose_graph_and_its_derivative():
    arrays = sparse_sets.made_up_walk(400)
    F, x0 = sparse_sets.pose_graph(arrays)
    direction = np.random.default_rng(0).normal(size=F(x0).shape)

    def end(t):
        sol = fit(lambda x, t: F(x) + t * direction, x0, args=t)
        return sol.x[-1].sum(), sol

    rate, sol = jax.grad(end, has_aux=True)(0.0)
    assert sol.success and "sparse LU" in repr(sol)
    x, cost, _ = sparse_peers.pose_graph(arrays, np.array(x0))  # it stops at nine digits
    assert (1 - 1e-8) * cost < sol.residual_norm**2 <= cost
    assert_allclose(sol.x, x, atol=1e-3)
    ends = jax.vmap(lambda t: end(t)[0])(np.array([-1e-4, 1e-4]))
    assert rate == pytest.approx(float(ends[1] - ends[0]) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_the_derivative_of_a_bundle_with_priors_and_bounds():
    F, x0 = sparse_sets.bundle(sparse_sets.made_up_bundle(8, 300))

    def total(t):
        def with_priors(x, t):
            return F(x), x["cameras"] - (1 + t) * x0["cameras"]

        bounds = {"cameras": None, "points": -1.9}, None
        sol = fit(with_priors, x0, args=t, bounds=bounds, linear_solver="sparse")
        return jnp.sum(sol.x["points"] ** 2), sol

    program = jax.jit(jax.value_and_grad(total, has_aux=True))
    ((_, sol), rate), *others = map(program, (0.0, -1e-5, 1e-5))
    assert sol.success and "Schur" in repr(sol) and sol.x["points"].min() == -1.9
    assert rate == pytest.approx(float(others[1][0][0] - others[0][0][0]) / 2e-5, rel=1e-4)
