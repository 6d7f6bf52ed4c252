"""Newton, Levenberg-Marquardt and spectral steps alone, and as the stages of auto."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from families import coupled, coupled_jacobian
from helpers import iterates, quiet_solve, recorded_compiles
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status, problems
from kaczjax.methods import Method

P = np.linspace(1, 9, 5)


def test_newton_takes_the_textbook_steps():
    x, expected = np.full(5, 2.0), []
    for _ in range(4):
        x = x - np.linalg.solve(coupled_jacobian(x), coupled(x, P, np))
        expected.append(x)
    run = kaczjax.start(coupled, np.full(5, 2.0), "newton", args=P, atol=0)
    assert_allclose(iterates(run, 4), expected, rtol=1e-12)


@pytest.mark.parametrize("damping", [0, 0.3, 5])
def test_levenberg_marquardt_solves_the_damped_normal_equations(damping):
    x = np.full(5, 2.0)
    J, f = coupled_jacobian(x), coupled(x, P, np)
    mu = damping * (f @ J @ J.T @ f) / (f @ f)
    expected = x - np.linalg.solve(J.T @ J + mu * np.eye(5), J.T @ f)
    run = kaczjax.start(coupled, x, "levenberg-marquardt", args=P, damping=damping, atol=0)
    assert_allclose(run.step().x, expected, rtol=1e-12)


@pytest.mark.parametrize("dense_limit", [100, 0])
@pytest.mark.slow
def test_levenberg_marquardt_descends_to_scipys_fit(dense_limit):
    t = np.linspace(0, 3, 40)
    data = 2 * np.exp(-t) + 0.1 * np.random.default_rng(0).normal(size=40)
    method = kaczjax.LevenbergMarquardt(dense_limit=dense_limit)
    sol = quiet_solve(lambda p: p[0] * jnp.exp(-p[1] * t) - data, [1, 3], method, history=100)
    fit = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) - data, [1, 3], ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    assert sol.status == Status.STATIONARY
    assert_allclose(sol.x, fit.x, rtol=1e-6)
    assert np.nanmax(np.diff(sol.history.residual_norm)) < 1e-14


def test_spectral_takes_barzilai_borwein_steps():
    found = iterates(kaczjax.start(coupled, np.ones(5), "spectral", args=P, atol=0), 7)
    for before, x, after in zip(found[1:], found[2:], found[3:], strict=False):
        p, f = x - before, coupled(x, P, np)
        assert_allclose(after, x - p @ p / (p @ (f - coupled(before, P, np))) * f, rtol=1e-10)


@pytest.mark.parametrize("scale", [1, -1, 1e-8, 1e8])
def test_spectral_solves_in_either_sign_and_any_units(scale):
    root = np.linspace(1, 2, 300)
    p = coupled(root, 0, np)
    sol = kaczjax.solve(
        lambda x, s: s * coupled(x, p), 0 * root, "spectral", args=float(scale), rtol=1e-12
    )
    assert_allclose(sol.x, root, rtol=1e-9)
    assert sol.passes < 100


def test_spectral_needs_no_derivative():
    def F(x):
        return jax.pure_callback(lambda x: coupled(np.asarray(x), P, np), x, x)

    sol = kaczjax.solve(F, np.zeros(5), "spectral", atol=1e-10)
    assert_allclose(coupled(sol.x, P), 0, atol=1e-10)
    with pytest.raises(TypeError, match='method="spectral" with atol'):
        kaczjax.solve(F, np.zeros(5))


def test_spectral_refuses_a_system_that_is_not_square():
    with pytest.raises(ValueError, match="2 equations in 1 unknowns"):
        kaczjax.solve(lambda x: (x, x), 1.0, "spectral")


@pytest.mark.parametrize("method", ["newton", "levenberg-marquardt", "spectral"])
@pytest.mark.slow
def test_a_rootless_system_fails(method):
    sol = quiet_solve(lambda x: x**2 + 1, np.linspace(1, 2, 3), method)
    assert sol.status in (Status.STALLED, Status.STATIONARY)
    assert sol.passes < 3000


@pytest.mark.parametrize(
    "options",
    [{"damping": -1}, {"max_growth": 0.5}, {"min_gain": 1}, {"balance": 2}, {"patience": 0}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        kaczjax.LevenbergMarquardt(**options)


def bratu(u, heat):
    edge = jnp.pad(u, 1)
    around = edge[2:, 1:-1] + edge[:-2, 1:-1] + edge[1:-1, 2:] + edge[1:-1, :-2]
    return 4 * u - around - heat / 33**2 * jnp.exp(u)


@pytest.mark.parametrize("options", [{}, {"atol": 1e-8}])
@pytest.mark.slow
def test_newton_soon_gives_up_past_a_fold(options):
    def solve(heat):
        return kaczjax.solve(bratu, jnp.zeros((32, 32)), "newton", args=heat, **options)

    sol = jax.vmap(solve)(np.array([6, 6.9, 7.5, 10, 20]))  # the fold is at 6.81
    assert sol.success.tolist() == [True, False, False, False, False]
    assert sol.passes.max() < 10 * sol.passes[0]


def test_a_later_stage_is_compiled_only_when_a_run_reaches_it():
    def loops_compiled(target):
        with recorded_compiles() as compiles:
            quiet_solve(lambda x, a: x**2 + jnp.sin(x) - a, np.ones(7), args=target, atol=1e-9)
        return sum("_run_part" in details["fun_name"] for details in compiles)

    assert loops_compiled(2.0) == 1
    assert loops_compiled(-2.0) == 1
    assert loops_compiled(-3.0) == 0


@pytest.mark.parametrize(
    ("F", "x0"),
    [
        (lambda x: coupled(x, 3.0), np.zeros(200)),
        (lambda x: x**2 - 4, np.zeros(3)),
        (lambda x: jnp.arctan(x - 1), np.full(3, 30.0)),
        (lambda x: jnp.stack([x.sum() - 2, x.prod() - 3, x[0] - x[1]]), np.array([1.0, 2.0])),
    ],
)
@pytest.mark.slow
def test_jit_gives_the_answer_of_a_run_from_python(F, x0):
    lazy, whole = quiet_solve(F, x0), jax.jit(lambda x0: kaczjax.solve(F, x0))(x0)
    assert (whole.status, whole.stage_name) == (lazy.status, lazy.stage_name)
    assert_allclose(whole.x, lazy.x, rtol=1e-7)
    if lazy.success:  # a failure ends on rounding noise
        assert (whole.steps, whole.passes) == (lazy.steps, lazy.passes)


def test_long_vectors_take_the_steps_of_short_ones():
    """Their reductions are folded, with a remainder."""
    found = []
    for n in (4, 2**18 + 4):
        system = problems.PAPER["cragg_levy"](n)
        found.append(iterates(kaczjax.start(system.F, system.x0, "abnkam", atol=0), 5)[:, -4:])
    assert_allclose(*found, rtol=1e-9)
    last = kaczjax.solve(lambda x: x - 1, np.append(np.ones(2**18 + 2), 9), "abnkam", atol=0)
    assert last.steps == 1


@pytest.mark.parametrize(
    "method",
    [
        kaczjax.Newton(linear_solver="krylov", balance=False, dense_limit=0),
        kaczjax.ABNKAm(theta=0.3, weights="paper"),
        kaczjax.ABNKAm(select=lambda f, *_: f != 0),
        kaczjax.ABNK2(weights=np.ones(5), row_norms="exact"),
        kaczjax.ABNK2(weights=1.0, row_norms=3),
        kaczjax.ABNK(row_norms=lambda x, p: 4 + x**2),
    ],
)
def test_a_method_is_an_ordinary_argument_of_jit(method):
    def solve(method):
        return kaczjax.solve(coupled, np.zeros(5), method, args=P, atol=1e-10)

    jitted = jax.jit(solve)
    assert_allclose(coupled(jitted(method).x, P), 0, atol=1e-10)
    with recorded_compiles() as compiles:
        assert jitted(copy.copy(method)).success
    assert not compiles


def test_every_method_passes_through_jit():
    kinds = [v for v in vars(kaczjax).values() if isinstance(v, type) and issubclass(v, Method)]
    assert len(kinds) >= 16
    assert [type(jax.eval_shape(lambda method: method, kind())) for kind in kinds] == kinds


def test_a_numpy_integer_is_a_number_of_probes():
    def passes(row_norms):
        options = {"row_norms": row_norms, "atol": 1e-8}
        return kaczjax.solve(lambda x: x - 2, np.zeros(5), "abnk", **options).passes

    assert passes(np.int64(2)) == passes(2) != passes(2.0)
