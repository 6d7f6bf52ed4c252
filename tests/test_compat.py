"""The adapters, each against the real library."""

import inspect
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
import scipy.optimize
from helpers import iterates, linear, random_linear_system
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import compat

pytestmark = pytest.mark.usefixtures("lenient_promotion")


def pair(x, c):
    return [x[0] + 0.5 * (x[0] - x[1]) ** 3 - c, 0.5 * (x[1] - x[0]) ** 3 + x[1]]


def test_root_has_scipys_signature():
    ours, theirs = (inspect.signature(f).parameters for f in (compat.root, scipy.optimize.root))
    assert [(p.name, p.default) for p in ours.values()] == [
        (p.name, p.default) for p in theirs.values()
    ]


@pytest.mark.parametrize("x0", [[0, 0], np.zeros((2, 1))])
def test_root_gives_scipys_result(x0):
    ours, theirs = (root(pair, x0, args=1.0) for root in (compat.root, scipy.optimize.root))
    assert isinstance(ours, scipy.optimize.OptimizeResult)
    assert type(ours.x) is type(ours.fun) is np.ndarray
    assert ours.success is True
    assert ours.status == theirs.status
    assert_allclose(ours.x, theirs.x, strict=True)
    assert_allclose(ours.fun, theirs.fun, atol=1e-9, strict=True)


def test_root_calls_back_and_honours_limits():
    seen = []
    options = {"maxiter": 3, "theta": 0.9}
    result = compat.root(
        pair, [0, 0], (1.0,), "abnkam", callback=lambda *xf: seen.append(xf), options=options
    )
    assert (result.success, result.nit, len(seen)) == (False, 3, 3)
    assert_allclose(seen[-1][1], pair(seen[-1][0], 1.0))
    assert 1e-6 < np.linalg.norm(compat.root(pair, [0, 0], 1.0, "abnkam", tol=0.01).fun) <= 0.01


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "krylov"}, "no method 'krylov'"),
        ({"jac": lambda x, c: np.eye(2)}, "jac is ignored"),
        ({"jac": True, "fun": lambda x, c: (pair(x, c), None)}, "jac is ignored"),
        ({"options": {"factor": 1.0}}, "'factor' has no counterpart"),
        (
            {"fun": lambda x, c: [*x, x[0]], "method": "lm", "options": {"maxiter": 50}},
            "counts steps here",
        ),
    ],
)
def test_root_warns_of_what_it_cannot_honour(arguments, cause):
    with pytest.warns(scipy.optimize.OptimizeWarning, match=cause):
        assert compat.root(**{"fun": pair, "x0": [0, 0], "args": 1.0} | arguments).success


def both_roots(*arguments, **options):
    """Ours and SciPy's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "kaczjax has no method")
        warnings.filterwarnings("ignore", module="scipy")
        return [root(*arguments, **options) for root in (compat.root, scipy.optimize.root)]


def line(x, scale):
    return scale * (x - 5)


@pytest.mark.parametrize("scale", [1e-12, 1.0])
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("hybr", {"tol": 1e-8}),
        ("hybr", {"options": {"xtol": 1e-12}}),
        ("lm", {"tol": 1e-8}),
        ("krylov", {"tol": 1e-8}),
        ("krylov", {"options": {"fatol": np.inf, "ftol": 1e-9}}),
    ],
)
def test_tolerances_that_scipy_takes_as_relative_ignore_the_scale_of_f(scale, method, tolerance):
    ours, theirs = both_roots(line, [0.0], scale, method, **tolerance)
    assert (ours.success, theirs.success) == (True, True)
    assert_allclose(ours.x, theirs.x, rtol=1e-7)
    assert_allclose(ours.x, 5, rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "options", "most_residual"),
    [
        ("krylov", {"fatol": 1e-3}, 1e-3),
        ("krylov", {"fatol": 1.0, "ftol": 1e-7}, 9e-7),  # both must hold
        ("krylov", {"ftol": 0.9}, 6.1e-6),  # fatol has a default
        ("krylov", {"fatol": 1.0, "xatol": 1e-6}, 1e-6),
        ("df-sane", {"fatol": 1e-4, "ftol": 1e-30}, 1e-4),  # these add up
    ],
)
def test_root_meets_the_tolerances_that_scipy_meets(method, options, most_residual):
    for result in both_roots(lambda x: x**3 + x - 1, [0.0, 2.0], (), method, options=options):
        assert result.success
        assert np.abs(result.fun).max() <= most_residual


def test_root_stops_where_scipy_finds_the_start_good_enough():
    for result in both_roots(line, [0.0], 1e-12, "krylov", options={"fatol": 1e-8}):
        assert result.success
        assert abs(result.fun) <= 1e-8


def test_root_takes_no_infinite_x_for_a_root():
    assert not compat.root(lambda x: jnp.exp(-x), [np.inf], options={"fatol": 1e-8}).success


def test_lm_finds_a_least_squares_point():
    for result in both_roots(lambda x: [x[0] - 1, x[0] - 2], [0.0], method="lm"):
        assert result.success
        assert_allclose(result.x, [1.5])


def test_root_rejects_a_misspelt_option():
    with pytest.raises(TypeError, match="maxitr"):
        compat.root(pair, [0, 0], 1.0, options={"maxitr": 3})


def optimise(optimizer, F, x0, batches):
    def step(carry, batch):
        x, state = carry
        updates, state = optimizer.update(x, state, x, residual_fn=F, residual_args=batch)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.lax.scan(step, (x0, optimizer.init(x0)), batches)[1]


def test_optax_takes_abnkams_steps():
    A, b, x0, _ = random_linear_system(0, 9, 7)

    def F(x, _):
        return A @ (x + 0.3 * jnp.sin(x)) - b

    expected = iterates(kaczjax.start(F, x0, "abnkam", args=0.0, theta=0.2, atol=0), 10)
    assert_allclose(optimise(compat.abnkam(theta=0.2), F, x0, jnp.zeros(10)), expected, atol=1e-10)


def test_optax_chains_and_takes_minibatches():
    A, b, x0, root = random_linear_system(1, 200, 10)
    rows = np.random.default_rng(0).integers(200, size=(300, 8))
    optimizer = optax.chain(compat.abnkam(), optax.clip_by_global_norm(0.5))
    path = optimise(optimizer, lambda x, A, b: linear(x["w"], A, b), {"w": x0}, (A[rows], b[rows]))
    assert np.linalg.norm(np.diff(path["w"], axis=0), axis=1).max() <= 0.5 + 1e-12
    assert_allclose(path["w"][-1], root, atol=1e-6)


def test_optax_backs_out_of_a_nonfinite_point():
    path = optimise(compat.abnkam(), lambda x, _: jnp.log(x), jnp.array(10.0), jnp.zeros(20))
    assert path[0] < 0
    assert path[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.inject_hyperparams(compat.abnkam)(theta=0.1),
        optax.apply_if_finite(compat.abnkam(theta=0.1), 3),
        optax.MultiSteps(compat.abnkam(theta=0.1), 1),
        optax.named_chain(("step", compat.abnkam(theta=0.1))),
        optax.partition({"all": compat.abnkam(theta=0.1)}, "all"),
    ],
    ids=["inject_hyperparams", "apply_if_finite", "MultiSteps", "named_chain", "partition"],
)
def test_optax_wrappers_change_no_step(optimizer):
    A, b, x0, _ = random_linear_system(2, 9, 7)
    batches = np.tile(A, (6, 1, 1)), np.tile(b, (6, 1))
    expected = optimise(compat.abnkam(theta=0.1), linear, x0, batches)
    assert_allclose(optimise(optimizer, linear, x0, batches), expected, atol=1e-12)


def test_optax_needs_the_residual():
    with pytest.raises(TypeError, match="residual_fn"):
        compat.abnkam().update(None, compat.abnkam().init(1.0), 1.0)


@pytest.mark.parametrize(("method", "options"), [("auto", {}), ("nrk", {"key": jax.random.key(1)})])
def test_optimistix_root_find(method, options):
    solver = compat.optimistix_solver(method, **options)
    assert isinstance(solver, optx.AbstractRootFinder)

    def root(p):
        def fn(y, p):
            return y**3 - p, 2 * y

        sol = optx.root_find(fn, solver, jnp.array([1.0, 3.0]), p, has_aux=True)
        return sol.value.sum(), (sol.value, sol.aux)

    gradient, (value, aux) = jax.grad(root, has_aux=True)(jnp.array(8.0))
    assert_allclose(value, 2, atol=1e-10)
    assert_allclose(aux, 4, atol=1e-9)
    assert gradient == pytest.approx(1 / 6)


@pytest.mark.slow
def test_optimistix_sees_failures_and_bounds():
    def solve(p):
        solver, options = compat.optimistix_solver(atol=1e-10), {"upper": 0.0}
        y0 = jnp.array(-1.0)
        return optx.root_find(
            lambda y, p: y**2 - p, solver, y0, p, options, max_steps=1000, throw=False
        )

    assert solve(jnp.array(4.0)).value == pytest.approx(-2)
    assert solve(jnp.array(1.0)).result == optx.RESULTS.successful
    failed = solve(jnp.array(-4.0))
    assert failed.result == optx.RESULTS.nonlinear_divergence
    assert failed.stats["status"] in (kaczjax.Status.STALLED, kaczjax.Status.STATIONARY)


@pytest.mark.parametrize("integrator", [diffrax.ImplicitEuler, diffrax.Kvaerno3])
@pytest.mark.slow
def test_diffrax_implicit_solvers(integrator):
    def final(root_finder):
        term = diffrax.ODETerm(lambda t, y, _: -5 * y**3 + jnp.sin(t))
        solver = integrator(root_finder=root_finder)
        return diffrax.diffeqsolve(term, solver, 0, 1, 0.1, jnp.array([1.0, 0.5])).ys

    theirs = final(optx.Newton(1e-12, 1e-12))
    assert_allclose(final(compat.optimistix_solver(atol=1e-11)), theirs, atol=1e-9)


def test_diffrax_lends_the_tolerances_of_its_controller():
    root_finder = diffrax.with_stepsize_controller_tols(compat.optimistix_solver)("newton")
    term, solver = (
        diffrax.ODETerm(lambda t, y, _: -(y**2)),
        diffrax.Kvaerno3(root_finder=root_finder),
    )
    controller = diffrax.PIDController(rtol=1e-7, atol=1e-9)
    sol = diffrax.diffeqsolve(term, solver, 0, 1, 0.1, 1.0, stepsize_controller=controller)
    assert_allclose(sol.ys, 0.5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:kaczjax has no method")
@pytest.mark.parametrize("rows", [2, 6])
def test_lm_gives_scipys_cov_x(rows):
    t = np.linspace(1, 2, rows)

    def misfit(p):
        return p[0] * jnp.exp(p[1] * t) - t**2

    ours, theirs = (f(misfit, [1.0, 1.0], method="lm") for f in (compat.root, scipy.optimize.root))
    assert_allclose(ours.cov_x, theirs.cov_x, rtol=1e-4)
    assert compat.root(lambda p: (p[0] + p[1] - 1) * t, [1.0, 1.0], method="lm").cov_x is None
