"""The default method on real systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import (
    assert_solves,
    linear,
    quiet_solve,
    random_linear_system,
    second_difference,
    slow_after,
)
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status, problems

DENSE_AND_MATRIX_FREE = pytest.mark.parametrize("dense_limit", [100, 0])


@pytest.mark.parametrize("name", problems.STANDARD)
@pytest.mark.slow
def test_standard_systems_from_near_and_far(name):
    system = problems.STANDARD[name]
    x0 = system.x0
    for start in (x0, *(factor * x0 if x0.any() else x0 + factor for factor in (10, 100))):
        assert_solves(system.F, start)


@pytest.mark.parametrize("name", problems.PAPER)
@pytest.mark.slow
def test_paper_systems_from_perturbed_starts(name):
    system = problems.PAPER[name](1000)
    for size in (0, 1e-8, 1e-2):
        for seed in range(3):
            assert_solves(
                system.F, system.x0 + size * np.random.default_rng(seed).normal(size=1000)
            )


@pytest.mark.parametrize("name", problems.SCALABLE)
@pytest.mark.slow
def test_scalable_systems(name):
    system = problems.SCALABLE[name](1000)
    assert_solves(system.F, system.x0)


@pytest.mark.parametrize(
    ("buses", "seed"), slow_after(2, [(9, 0), (50, 1), (118, 2), (300, 3), (300, 4)])
)
def test_power_flow_from_a_flat_start(buses, seed):
    system = problems.power_flow(buses, seed)
    assert_allclose(assert_solves(system.F, system.x0).x, system.root, atol=1e-4)


@pytest.mark.parametrize(("buses", "seed"), [(118, 0), (118, 5), (300, 4)])
@pytest.mark.slow
def test_power_flow_on_a_nearly_radial_network(buses, seed):
    """Long chains of weak lines give plateaus longer than a first Krylov solve will sit out."""
    rng = np.random.default_rng(seed)
    lines = [(i, rng.integers(max(0, i - 8), i)) for i in range(1, buses)]
    lines += [tuple(rng.choice(buses, 2, replace=False)) for _ in range(buses // 3)]
    admittance = [10 ** rng.uniform(0, 4) / (rng.uniform(0.05, 0.4) + 1j) for _ in lines]
    near, far = np.array(lines).T

    def power(x):
        angle, size = x.reshape(2, -1).astype(complex)
        voltage = jnp.concatenate([jnp.ones(1, complex), size * jnp.exp(1j * angle)])
        flow = np.array(admittance) * (voltage[near] - voltage[far])
        current = jnp.zeros_like(voltage).at[near].add(flow).at[far].add(-flow)
        return (voltage * current.conj())[1:]

    flat = np.repeat([0.0, 1.0], buses - 1)
    demand = power(flat + np.repeat([3e-3, 1e-3], buses - 1) * rng.uniform(-1, 1, flat.size))
    assert_solves(lambda x: power(x) - demand, flat, linear_solver="krylov")


@pytest.mark.parametrize(("terms", "dense_limit"), [(1, 100), (2, 100), (3, 100), (2, 0)])
@pytest.mark.slow
def test_badly_scaled_exponential_fits(terms, dense_limit):
    for seed in range(5):
        system = problems.exponential_fit(terms, seed=seed)
        x = assert_solves(system.F, system.x0, dense_limit=dense_limit).x
        assert_allclose(np.sort(x), np.sort(system.root), rtol=1e-4)


@DENSE_AND_MATRIX_FREE
@pytest.mark.slow
def test_wide_linear_systems_give_the_nearest_root(dense_limit):
    for seed, rank in enumerate([None, None, 4]):
        A, b, x0, nearest = random_linear_system(seed, 30, 70, rank)
        rows = np.logspace(0, 3 * (seed == 1), 30)
        sol = kaczjax.solve(linear, x0, args=(rows[:, None] * A, rows * b), dense_limit=dense_limit)
        assert_allclose(sol.x, nearest, atol=1e-8)


@DENSE_AND_MATRIX_FREE
@pytest.mark.parametrize(("m", "n", "rank"), [(60, 25, 25), (30, 30, 20), (20, 40, 10)])
@pytest.mark.slow
def test_inconsistent_linear_systems_end_at_the_least_squares_point(m, n, rank, dense_limit):
    for seed in range(4):
        A, b, x0, _ = random_linear_system(seed, m, n, rank)
        b = b + 10.0**-seed * np.random.default_rng(9).normal(size=m)
        sol = quiet_solve(linear, x0, args=(A, b), dense_limit=dense_limit)
        assert sol.status == Status.STATIONARY
        assert_allclose(sol.x, x0 + np.linalg.pinv(A, rcond=1e-10) @ (b - A @ x0), atol=1e-6)
        assert sol.passes < 5000


@DENSE_AND_MATRIX_FREE
@pytest.mark.slow
def test_a_noisy_fit_ends_where_scipys_least_squares_does(dense_limit):
    t = np.linspace(0, 3, 40)
    data = 2 * np.exp(-t) + 0.1 * np.random.default_rng(0).normal(size=40)
    sol = quiet_solve(lambda p: p[0] * jnp.exp(-p[1] * t) - data, [1, 3], dense_limit=dense_limit)
    fit = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) - data, [1, 3], ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    assert (sol.status, sol.stage_name) == (Status.STATIONARY, "least-squares")
    assert_allclose(sol.x, fit.x, rtol=1e-6)


@pytest.mark.slow
def test_a_large_hopeless_system_ends_early():
    sol = quiet_solve(lambda x: x**2 + 1 + 0.1 * second_difference(x), np.linspace(1, 2, 1000))
    assert sol.status in (Status.STALLED, Status.STATIONARY)
    assert sol.passes < 50_000


@pytest.mark.slow
def test_a_rotation_defeats_bicgstab_but_not_auto():
    sol = kaczjax.solve(lambda x: jnp.roll(x, 1) - jnp.eye(1, 500)[0], np.zeros(500), dense_limit=0)
    assert_allclose(sol.x, np.eye(500)[-1], atol=1e-10)


@pytest.mark.parametrize("n", [20, 150])
@pytest.mark.slow
def test_time_steps_find_the_steady_state_beyond_local_minima(n):
    def rate(u):
        return 3 * jnp.sin(2 * u) + 9 - u - 0.1 * second_difference(u)

    x0 = np.random.default_rng(0).normal(size=n) - 8
    for sign in (1.0, -1.0):
        sol = kaczjax.solve(lambda u, s: s * rate(u), x0, args=sign, atol=1e-9)
        assert sol.stage_name == "transient"
        assert np.linalg.norm(rate(sol.x)) <= 1e-9


def test_the_result_names_a_later_stage():
    system = problems.STANDARD["generalized_rosenbrock"]
    sol = assert_solves(system.F, system.x0)
    assert sol.stage > 0
    assert sol.stage_name in sol.message


@pytest.mark.parametrize("method", ["auto", "abnkam", "mrbnk"])
@pytest.mark.parametrize("n", [40, 400])
def test_limits_bound_all_work(method, n):
    def F(x):
        return second_difference(x) + 1e-3 * (jnp.exp(x) - 5) + 1e-9 * x.mean()  # not sparse

    for limit in (1, 2, 7, 30, 101):
        sol = quiet_solve(F, np.zeros(n), method, max_passes=limit)
        assert sol.status == Status.MAX_PASSES
        assert sol.passes <= limit + 42  # a step's fixed work: a Jacobian, or probes for weights
    for limit in (0, 1):
        sol = quiet_solve(F, np.zeros(n), method, max_steps=limit)
        assert (sol.status, sol.steps) == (Status.MAX_STEPS, limit)


@pytest.mark.slow
def test_memory_is_linear():
    system = problems.SCALABLE["broyden_tridiagonal"](10**6)
    solve = jax.jit(lambda x0: kaczjax.solve(system.F, x0).x)
    memory = solve.lower(system.x0).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= 30 * system.x0.nbytes
