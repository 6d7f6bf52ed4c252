import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import linear, quiet_solve, random_linear_system, second_difference, slow_after
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status

SOLVERS = pytest.mark.parametrize(
    "method", [kaczjax.Auto(), kaczjax.Auto(dense_limit=0), "abnkam", "mrbnk"]
)


@SOLVERS
@pytest.mark.slow
def test_roots_inside_on_and_outside_the_bounds(method):
    seen = []

    def F(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.array([x[0] ** 2 + x[1] - 5, x[1] - x[0] + 1])  # roots (2, 1) and (-3, -4)

    for lower, upper, root in [
        (0, 10, [2, 1]),
        (-np.inf, 0, [-3, -4]),
        ([2, -5], 7, [2, 1]),
        ([0, 0], [2, 1], [2, 1]),
        (3, 4, None),
    ]:
        seen.clear()
        x0 = [-9, -9] if root == [-3, -4] else [20, -9]
        sol = quiet_solve(F, x0, method, bounds=(lower, upper), max_steps=500)
        jax.effects_barrier()
        assert np.all((np.array(seen) >= lower) & (np.array(seen) <= upper))
        assert sol.success == (root is not None)
        assert_allclose(sol.x, root or [3, 3], atol=1e-8)
    assert "no root within the bounds" in sol.message


@pytest.mark.parametrize("dense_limit", [100, 0])
@pytest.mark.slow
def test_without_a_root_auto_ends_at_the_bounded_least_squares_point(dense_limit):
    for seed in range(4):
        A, b, x0, _ = random_linear_system(seed, 12, 12)
        sol = quiet_solve(linear, x0, args=(A, b), bounds=(-0.5, 0.5), dense_limit=dense_limit)
        assert sol.status == Status.STATIONARY
        expected = scipy.optimize.lsq_linear(A, b, (-0.5, 0.5), method="bvls").x
        assert_allclose(sol.x, expected, atol=1e-6)


@pytest.mark.slow
def test_a_large_root_with_many_entries_on_the_boundary():
    root = np.maximum(np.sin(np.linspace(0, 12, 500)), 0)

    def operator(x):
        return 20 * second_difference(x) + x + x**3

    sol = kaczjax.solve(lambda x: operator(x) - operator(root), np.ones(500), bounds=(0, None))
    assert_allclose(sol.x, root, atol=1e-9)


def test_pytree_bounds_under_vmap():
    def solve(lower):
        bounds = ({"a": lower, "b": None}, {"a": None, "b": -1})
        x0 = {"a": -5.0, "b": jnp.zeros(2)}
        return kaczjax.solve(
            lambda x: jax.tree.map(lambda v: v**2 - 4, x), x0, "newton", bounds=bounds, atol=1e-12
        )

    sol = jax.jit(jax.vmap(solve))(jnp.array([-9.0, 1.0, 3.0]))
    assert sol.success.tolist() == [True, True, False]
    assert_allclose(sol.x["a"], [-2, 2, 3])
    assert_allclose(sol.x["b"], -2)


def test_traced_crossed_bounds_are_a_failure():
    solve = jax.jit(
        lambda lower: kaczjax.solve(lambda x: x - 2, 0, "abnkam", bounds=(lower, 1), atol=1e-9)
    )
    assert not solve(2.0).success


@SOLVERS
@pytest.mark.slow
def test_simplex(method):
    rng = np.random.default_rng(0)
    A, point = rng.normal(size=(4, 8)), np.array([0.5, 0.3, 0.2, 0, 0, 0, 0, 0])
    with jax.numpy_dtype_promotion("standard"):  # for optax
        simplex = optax.projections.projection_simplex
        x = kaczjax.solve(linear, np.ones(8), method, args=(A, A @ point), project=simplex).x
    assert x.min() >= 0
    assert x.sum() == pytest.approx(1)
    assert_allclose(A @ x, A @ point, atol=1e-9)


ACID, WATER, TOTAL = 1.8e-5, 1e-14, 1.0


def mass_action(c):
    h, oh, a, ha = c
    return [h * oh - WATER, h * a - ACID * ha, a + ha - TOTAL, h - oh - a]


def log_mass_action(c):
    h, oh, a, ha = c
    return [jnp.log(h * oh / WATER), jnp.log(h * a / (ACID * ha)), a + ha - TOTAL, h - oh - a]


@pytest.mark.parametrize(
    ("F", "options"),
    [
        (mass_action, {}),
        (mass_action, {"row_scale": [1 / WATER, 1 / ACID, 1, 1]}),
        (log_mass_action, {}),
    ],
)
@pytest.mark.slow
def test_chemical_equilibrium_over_eleven_decades(F, options):
    h = scipy.optimize.brentq(
        lambda h: h - WATER / h - TOTAL * ACID / (ACID + h), 1e-9, 1, xtol=1e-18
    )
    a = TOTAL * ACID / (ACID + h)
    for start in (1e-7, 1e-3, 0.1, 1.0):
        sol = kaczjax.solve(F, np.full(4, start), bounds=(0, None), **options)
        assert_allclose(sol.x, [h, WATER / h, a, TOTAL - a], rtol=1e-6)


@pytest.mark.parametrize("n", slow_after(1, [99, 999]))
def test_an_obstacle_problem_matches_its_closed_form(n):
    """Under a load w, u = w (|s| - c)^2 / 2 - 1 outside the contact, whose edge is at c."""
    places, h = np.linspace(-1, 1, n + 2)[1:-1], 2 / (n + 1)

    def contact(u, load):
        return jnp.minimum(u + 1, second_difference(u) + load * h**2)

    sol = kaczjax.solve(contact, np.zeros(n), args=8.0)
    assert sol.success
    assert_allclose(sol.x, 4 * np.maximum(np.abs(places) - 0.5, 0) ** 2 - 1, atol=h**2 + 1e-12)
