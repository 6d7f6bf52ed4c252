"""Step counts against the tables of arXiv:2603.26381."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER_TOLERANCES, norm_at, quiet_solve, second_difference, slow_after

import kaczjax
from kaczjax.problems import PAPER

pytestmark = pytest.mark.optimized

SIZES = (10**3, 10**4, 10**5, 10**6)
ABNKAM = {
    "modified_rosenbrock": (9, 9, 9, 9),
    "cragg_levy": (169, 184, 186, 185),
    "h_equation": (30, 32, 33, None),
    "augmented_rosenbrock": (24, 24, 24, 24),
    "powell_badly_scaled": (25, 28, 28, 28),
}


def steps(name, n, method):
    system = PAPER[name](n)
    theta = {} if method in ("rb-cnk", "mrnk") else {"theta": system.theta}
    sol = kaczjax.solve(system.F, system.x0, method, **theta, **PAPER_TOLERANCES)
    F = jax.jit(system.F)
    assert norm_at(F, sol.x) <= 1e-6 + 1e-8 * norm_at(F, system.x0)
    return int(sol.steps)


@pytest.mark.parametrize("n", slow_after(1, SIZES))
@pytest.mark.parametrize("name", ABNKAM)
def test_abnkam(name, n):
    taken, printed = steps(name, n, "abnkam"), ABNKAM[name][SIZES.index(n)]
    if printed is not None:
        assert abs(taken - printed) <= (0.2 * printed if name == "cragg_levy" else 2)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("modified_rosenbrock", {"abnk2": 2913, "rb-cnk": 124, "mrbnk": 88, "mrnk": 61736}),
        ("cragg_levy", {"abnk2": 322, "rb-cnk": 399, "mrbnk": 288}),
        ("h_equation", {"abnk2": 45, "rb-cnk": 155, "mrbnk": 41}),
    ],
)
@pytest.mark.slow
def test_other_methods(name, counts):
    assert {method: steps(name, 1000, method) for method in counts} == pytest.approx(
        counts, rel=0.05
    )


def test_a_stalled_abnkam_returns_its_best_point_and_points_to_auto():
    system = PAPER["powell_badly_scaled"](1000)
    x0 = system.x0 + 1e-2 * np.random.default_rng(0).normal(size=1000)
    sol = quiet_solve(system.F, x0, "abnkam", theta=0.5, history=100_000, **PAPER_TOLERANCES)
    assert sol.status == kaczjax.Status.STALLED
    assert 'method="auto"' in sol.message
    assert sol.residual_norm == pytest.approx(np.nanmin(sol.history.residual_norm))


@pytest.mark.parametrize(
    ("name", "options"), [("cragg_levy", PAPER_TOLERANCES), ("modified_rosenbrock", {})]
)
def test_work_memory_is_at_most_ten_vectors(name, options):
    system = PAPER[name](10**5)
    solve = jax.jit(lambda x0: kaczjax.solve(system.F, x0, "abnkam", **options).x)
    memory = solve.lower(system.x0).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= 10 * system.x0.nbytes + 10_000  # for the scalars


def test_without_a_theta_the_block_widens_on_a_chain():
    def F(x):
        return 2 * x + second_difference(x) + jnp.sinh(x) - 2

    assert kaczjax.solve(F, np.zeros(2000), "abnkam", atol=1e-8).steps < 60
    assert kaczjax.solve(F, np.zeros(2000), "abnkam", atol=1e-8, theta=0.5).steps > 1000
