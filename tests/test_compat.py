"""The adapters, each against the real library."""

import inspect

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


@pytest.fixture(autouse=True)
def _lenient_promotion():
    """The other libraries rely on it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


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
        ({"options": {"xtol": 1e-3}}, "'xtol' has no counterpart"),
    ],
)
def test_root_warns_of_what_it_cannot_honour(arguments, cause):
    with pytest.warns(scipy.optimize.OptimizeWarning, match=cause):
        assert compat.root(**{"fun": pair, "x0": [0, 0], "args": 1.0} | arguments).success


def test_root_rejects_a_misspelt_option():
    with pytest.raises(TypeError, match="maxitr"):
        compat.root(pair, [0, 0], 1.0, options={"maxitr": 3})


def optimise(optimizer, F, x0, batches):
    def step(carry, batch):
        x, state = carry
        updates, state = optimizer.update(None, state, x, residual_fn=F, residual_args=batch)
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
def test_diffrax_implicit_solvers(integrator):
    def final(root_finder):
        term = diffrax.ODETerm(lambda t, y, _: -5 * y**3 + jnp.sin(t))
        solver = integrator(root_finder=root_finder)
        return diffrax.diffeqsolve(term, solver, 0, 1, 0.1, jnp.array([1.0, 0.5])).ys

    theirs = final(optx.Newton(1e-12, 1e-12))
    assert_allclose(final(compat.optimistix_solver(atol=1e-11)), theirs, atol=1e-9)
