"""Fits: their answers, and their verdicts."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import linear
from helpers import quiet_fit as fit
from numpy.testing import assert_allclose, assert_array_equal

import kaczjax
from kaczjax import Status
from kaczjax._legacy.linear import decompositions

T = np.linspace(0, 4, 30)
TRUTH, X0 = np.array([3.0, 1.2, 0.5]), np.array([1.0, 3.0, 0.0])
NOISE = np.random.default_rng(0).normal(size=len(T))
Y = TRUTH[0] * np.exp(-TRUTH[1] * T) + TRUTH[2] + 0.3 * NOISE
SOLVERS = ["dense", "krylov"]


def decay(x, t, y):
    return x[0] * jnp.exp(-x[1] * t) + x[2] - y


def by_scipy(y=Y, t=T, weights=1.0, x0=TRUTH, **options):
    def residual(x):
        return weights * (x[0] * np.exp(-x[1] * t) + x[2] - y)

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(residual, x0, "cs", **tight, **options).x


def slopes(x, t=T):
    return np.column_stack([np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t), np.ones_like(t)])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_known_minimum_is_found_to_rounding_in_any_units(solver):
    rng, J = np.random.default_rng(1), slopes(TRUTH)
    for _ in range(12):
        noise = 10 ** rng.uniform(-6, -0.5) * rng.normal(size=len(T))
        y = J[:, 0] * TRUTH[0] + TRUTH[2] + noise - J @ np.linalg.lstsq(J, noise)[0]
        unit, time = 10 ** rng.uniform(-30, 30, 2)
        units = np.array([unit, 1 / time, unit])
        sol = fit(decay, X0 * units, args=(T * time, y * unit), linear_solver=solver)
        assert sol.success
        assert_allclose(sol.x / units, TRUTH, rtol=1e-11)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_rtol_is_the_share_of_the_cost_that_may_be_left(solver):
    whole = fit(decay, X0, args=(T, Y), linear_solver=solver)
    for rtol in (1e-2, 1e-5, 1e-9):
        sol = fit(decay, X0, args=(T, Y), linear_solver=solver, rtol=rtol)
        assert sol.success and sol.passes < whole.passes
        assert sol.residual_norm**2 <= (1 + 1.5 * rtol) * whole.residual_norm**2


@pytest.mark.slow
def test_meyers_function_from_far_away():
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y = np.array([*y, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872.0])
    t = 50.0 + 5 * np.arange(16)
    sol = fit(lambda x: x[0] * jnp.exp(x[1] / (t + x[2])) - y, [2, 4e5, 2.5e4], covariance=True)
    # As certified by NIST.
    assert_allclose(sol.x, [5.6096364710e-03, 6.1813463463e03, 3.4522363462e02], rtol=1e-9)
    errors = [1.5687892471e-04, 2.3309021107e01, 7.8486103508e-01]
    assert_allclose(np.diag(sol.covariance) ** 0.5, errors, rtol=1e-9)


@pytest.mark.slow
def test_float32():
    sol = fit(decay, np.float32(X0), args=(np.float32(T), np.float32(Y)), covariance=True)
    assert sol.success and sol.x.dtype == sol.covariance.dtype == np.float32
    assert_allclose(sol.x, by_scipy(), rtol=2e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_bounds_match_scipy(solver):
    rng, held = np.random.default_rng(2), 0
    for _ in range(15):
        lower = TRUTH * rng.uniform(0.3, 1.3, 3)
        bounds = lower, lower + TRUTH * rng.uniform(0.1, 1, 3)
        sol = fit(decay, X0, args=(T, Y), bounds=bounds, linear_solver=solver)
        assert sol.success
        assert_allclose(sol.x, by_scipy(x0=np.mean(bounds, axis=0), bounds=bounds), rtol=1e-6)
        held += np.isin(sol.x, bounds).sum()
    assert held > 15


@pytest.mark.slow
def test_covariance_and_weights_match_curve_fit():
    sigma = 0.1 + T
    sol = fit(decay, X0, args=(T, Y), row_scale=1 / sigma, covariance=True)
    x, covariance = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c,
        T,
        Y,
        TRUTH,
        sigma,
        jac=lambda t, *x: slopes(x, t),
        xtol=1e-14,
        ftol=1e-14,
    )
    assert_allclose(sol.x, x, rtol=1e-6)
    assert_allclose(sol.covariance, covariance, rtol=1e-5)
    assert f"x[1]={x[1]:.2f} ± {covariance[1, 1] ** 0.5:.2f}" in repr(sol)
    assert "±" in sol._repr_html_()
    assert_array_equal(pickle.loads(pickle.dumps(sol)).covariance, sol.covariance)


@pytest.mark.slow
def test_covariance_of_a_polynomial_whose_normal_equations_are_singular():
    A = np.vander(T + 4, 9)
    sol = fit(lambda x: A @ x - Y, np.zeros(9), covariance=True)
    polynomial, (squares, *_) = np.polynomial.Legendre.fit(T + 4, Y, 8, full=True)
    assert sol.success and np.linalg.cond((A / A.max(axis=0)).T @ (A / A.max(axis=0))) > 1e15
    assert_allclose(A @ sol.x, polynomial(T + 4), atol=1e-6)
    rest = np.linalg.qr(np.vander(T - 2, 9)[:, ::-1])[1][-1, -1]  # of t^8, beyond the lower powers
    assert sol.covariance[0, 0] == pytest.approx(squares[0] / (len(T) - 9) / rest**2, rel=1e-5)


@pytest.mark.slow
def test_undetermined_parameters_have_infinite_variance():
    def F(x):
        return x["a"] * x["b"] * T + x["level"] - Y

    sol = fit(F, {"a": 1.0, "b": -2.0, "level": 0.0, "unused": 5.0}, covariance=True)
    line, covariance = np.polyfit(T, Y, 1, cov=True)
    assert sol.success and sol.x["unused"] == 5
    assert_allclose([sol.x["a"] * sol.x["b"], sol.x["level"]], line, rtol=1e-10)
    assert_allclose(np.diag(sol.covariance), [np.inf, np.inf, covariance[1, 1] * 28 / 26, np.inf])
    assert "x['unused']=5.000000 ± inf" in repr(sol)


def switched(x, case):
    """Several small problems in one program."""
    cases = [
        lambda a, b: (a**2 + 1, b - 1, b - 3),
        lambda a, b: (a * b - 1, a * b - 3, a - b),
        lambda a, b: (a**2, 1 + 0 * a, b - 2),
        lambda a, b: (a**2, a * b, b**2),
        lambda a, b: (1 + jnp.exp(-a), b - 1, b - 3),
        lambda a, b: (jnp.exp(-a), b - 1, b - 1),
        lambda a, b: (1 / a, b - 1, b - 3),
        lambda a, b: (jnp.tanh(a) - 1, b - 1, b - 1),
        lambda a, b: (jnp.exp(-((a - 1) ** 2)) - 0.5, b - 1, b - 3),
        lambda a, b: (jnp.abs(a) + 1, b - 1, b - 3),
        lambda a, b: (a - 1e6, 1e-14 * (b**2 - 4), 0 * a),
    ]
    return jnp.array(jax.lax.switch(jnp.int32(case), cases, *x))


@pytest.mark.parametrize(
    ("case", "x0", "answer"),
    [
        (0, (1, 0), (0, 2)),  # J is singular there, but the Hessian is not
        (1, (1e-300, 1e-300), (2**0.5, 2**0.5)),  # from a saddle
        (2, (1, 1), (0, 2)),  # the Hessian is singular
        (3, (1, 2), (0, 0)),  # a multiple root
        (10, (1, 5), (1e6, 2)),  # a row that the norm does not see
    ],
)
@pytest.mark.slow
def test_minima_that_gauss_newton_cannot_verify(case, x0, answer):
    sol = fit(switched, np.array(x0, float), args=float(case))
    assert sol.success
    assert_allclose(np.abs(sol.x), answer, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("case", "x0", "words"),
    [
        (4, 1, "infinity"),
        (5, 1, "infinity"),
        (6, 1, "infinity"),
        (7, 1, "infinity"),
        (8, 100, "plateau"),
    ],
)
def test_no_minimum_is_a_failure_that_says_why(case, x0, words, solver):
    with pytest.warns(kaczjax.ConvergenceWarning, match=words):
        sol = kaczjax.least_squares(switched, [x0, 0.0], args=float(case), linear_solver=solver)
    assert not sol.success and sol.steps < 2000


def test_a_kink_is_a_minimum_if_the_jacobian_is_formed():
    sol = kaczjax.least_squares(switched, [0.7, 0.0], args=9.0, linear_solver="dense")
    assert_allclose(sol.raise_if_failed().x, [0, 2], atol=1e-9)
    with pytest.warns(kaczjax.ConvergenceWarning, match="Stalled"):
        kaczjax.least_squares(switched, [0.7, 0.0], args=9.0, linear_solver="krylov")


@pytest.mark.slow
def test_a_direction_too_weak_for_conjugate_gradients_is_no_false_success():
    rng = np.random.default_rng(0)
    for weakest, succeeds in [(1e-4, True), (1e-10, False), (1e-12, False), (0, True)] * 3:
        left, right = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in (12, 3))
        A, b = left * [2, 1, weakest] @ right, rng.normal(size=12)
        sol = fit(linear, np.zeros(3), args=(A, b), linear_solver="krylov")
        assert sol.success == succeeds
        if succeeds:
            assert_allclose(A @ sol.x, A @ np.linalg.lstsq(A, b)[0], atol=1e-9)
        else:
            assert 'linear_solver="dense"' in sol.message


def test_nan_in_the_data_is_named():
    y = np.where(np.isin(np.arange(len(T)), (7, 20)), np.nan, Y)
    sol = fit(decay, X0, args=(T, y), row_scale=1 + T, covariance=True)
    assert sol.status == Status.NONFINITE and "row 7." in sol.message
    assert np.isnan(sol.covariance).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_valley_to_infinity_is_not_followed_until_rounding_hides_it(dtype):
    for y in (1 - T / 4, 1 - T / 4 - T**2 / 100):
        sol = fit(decay, dtype(X0), args=(dtype(T), dtype(y)), linear_solver="dense")
        assert sol.status == Status.DIVERGED


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_a_rate_that_runs_off_while_the_residual_vanishes(solver):
    for weight in (1e-20, 1.0, 1e20):
        sol = fit(decay, X0, args=(T, 1.0 * (T == 0)), row_scale=weight, linear_solver=solver)
        assert sol.status == Status.PLATEAU


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_verdict():
    ys = np.stack([Y, T == 0, np.nan * Y, 0 * Y, 2 + 0 * Y, Y + NOISE])
    batch = jax.jit(jax.vmap(lambda y: kaczjax.least_squares(decay, X0, args=(T, y))))(ys)
    assert batch.success.tolist() == [True, False, False, True, True, True]
    assert_allclose(batch.x[np.array([0, -1])], [by_scipy(), by_scipy(ys[-1])], rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_limits_callbacks_and_history(solver):
    options = {"args": (T, Y), "linear_solver": solver, "history": 50}
    norms = []
    sol = fit(decay, X0, callback=lambda _, norm: norms.append(norm), **options)
    assert_array_equal(sol.x, fit(decay, X0, **options).x)
    assert_array_equal(sol.history.residual_norm[1 : sol.steps + 1], norms)
    for limit in (1, 3, 10, 30, int(sol.passes) - 1):
        short = fit(decay, X0, max_passes=limit, **options)
        assert (short.status, short.passes <= limit) == (Status.MAX_PASSES, True)
    assert fit(decay, X0, max_steps=2, **options).status == Status.MAX_STEPS


@pytest.mark.parametrize("solver", ["auto", "krylov"])
@pytest.mark.slow
def test_all_rows_of_the_data_decide(solver):
    t = np.linspace(0, 4, 9001)
    y = slopes(TRUTH, t)[:, 0] * 3 + np.random.default_rng(3).normal(size=len(t))
    options = {"row_scale": 1 + t, "covariance": True, "linear_solver": solver}
    sol = fit(lambda x, rows: decay(x, *rows), X0, data=(t, y), **options)
    assert_allclose(sol.x, by_scipy(y, t, 1 + t), rtol=1e-6)
    J, f = (1 + t[:, None]) * slopes(np.array(sol.x), t), (1 + t) * np.array(sol.residual)
    assert_allclose(sol.covariance, f @ f / (len(t) - 3) * np.linalg.inv(J.T @ J), rtol=1e-9)
    y[5000] = np.nan
    assert "row 5000 " in fit(lambda x, rows: decay(x, *rows), X0, data=(t, y), **options).message


def smoothing(x, y, stiffness):
    return {"misfit": jnp.sinh(x) - y, "roughness": stiffness * jnp.diff(x)}


@pytest.mark.parametrize(
    ("solver", "stiffness", "name"), [("krylov", 3.0, "Krylov"), ("auto", 3e3, "tridiagonal")]
)
@pytest.mark.slow
def test_a_large_fit_and_its_gradient(solver, stiffness, name):
    n = 3000
    y = np.sin(np.linspace(0, 3, n)) + np.random.default_rng(4).normal(size=n)

    def total(y):
        sol = fit(smoothing, np.zeros(n), args=(y, stiffness), linear_solver=solver)
        return sol.x.sum(), sol

    gradient, sol = jax.grad(total, has_aux=True)(y)
    assert sol.success and name in repr(sol)
    x = np.array(sol.x)
    D = scipy.sparse.diags_array([-stiffness, stiffness], offsets=[0, 1], shape=(n - 1, n))
    misfit = np.sinh(x) - y
    H = (D.T @ D + scipy.sparse.diags_array(np.cosh(x) ** 2 + misfit * np.sinh(x))).tocsc()
    newton = scipy.sparse.linalg.spsolve(H, np.cosh(x) * misfit + D.T @ (D @ x))
    assert np.abs(newton).max() < 1e-10
    assert_allclose(gradient, np.cosh(x) * scipy.sparse.linalg.spsolve(H, np.ones(n)), rtol=1e-6)


def differences(function, y, direction, h=1e-4):
    return (function(y + h * direction) - function(y - h * direction)) / (2 * h)


@pytest.mark.slow
def test_derivatives_include_the_curvature_of_a_large_residual():
    def outputs(y_and_weights):
        y, weights = y_and_weights
        sol = fit(decay, X0, args=(T, y), row_scale=weights, covariance=True)
        return jnp.concatenate([sol.x, sol.covariance[1], sol.residual_norm[None]])

    point, direction = np.stack([Y + NOISE, 1 + T]), np.stack([np.cos(5 * T), np.sin(T)])
    exact = np.tensordot(jax.jacrev(outputs)(point), direction)
    assert_allclose(exact, differences(outputs, point, direction, 1e-5), rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_and_a_parameter_on_its_bound():
    def minimiser(y):
        return fit(decay, X0, args=(T, y), bounds=(None, np.array([9, 9, 0.2]))).x

    def slope(y):
        return jax.jvp(minimiser, (y,), (NOISE,))[1]

    first, second = jax.jvp(slope, (Y,), (NOISE,))
    assert minimiser(Y)[2] == 0.2 and first[2] == 0
    assert_allclose(first, differences(minimiser, Y, NOISE), rtol=1e-6)
    bend = (minimiser(Y + 1e-3 * NOISE) - 2 * minimiser(Y) + minimiser(Y - 1e-3 * NOISE)) / 1e-6
    assert_allclose(second, bend, rtol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_a_singular_hessian_has_no_derivative(solver):
    def minimiser(y):
        sol = fit(lambda x: x[0] * x[1] * T - y, [1.0, 2.0], linear_solver=solver)
        return sol.x, sol.success

    _, change, success = jax.jvp(minimiser, (Y,), (NOISE,), has_aux=True)
    assert success and np.isnan(change).all()


@pytest.mark.slow
def test_an_f_that_has_only_one_derivative_or_only_one_mode():
    @jax.custom_vjp
    def by_rule(z):
        return jnp.exp(z)

    def backward(value, u):
        return (jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] * value), (0, u))[1],)

    by_rule.defvjp(lambda z: (jnp.exp(z),) * 2, backward)

    def by_loop(z):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, jnp.exp(c[1])), (0, z))[1]

    for exp in (by_rule, by_loop):
        sol = fit(lambda x, exp=exp: (x[0] * exp(-x[1] * T) + x[2] - Y, x.sum()), X0, has_aux=True)
        assert sol.success and sol.aux == sol.x.sum()
        assert_allclose(sol.x, by_scipy(), rtol=1e-7)


@pytest.mark.slow
def test_solve_points_here_and_scipys_lm_comes_here():
    def F(x):
        return jnp.array([x[0] - 1, x[0] - 2])

    with pytest.warns(kaczjax.ConvergenceWarning, match="least_squares"):
        assert kaczjax.solve(F, [0.0], "levenberg-marquardt", atol=0).status == Status.STATIONARY
    seen = []
    result = kaczjax.compat.root(
        F, [0], method="lm", tol=1e-8, callback=lambda x, f: seen.append(x)
    )
    assert result.success and result.x == pytest.approx([1.5]) and len(seen) == result.nit


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (3000, {"covariance": True, "linear_solver": "krylov"}, "Too many unknowns"),
        (3, {"row_scale": "auto"}, "must be weights"),
        (3, {"linear_solver": "qr"}, "linear_solver"),
    ],
)
def test_bad_options(n, options, message):
    with pytest.raises(ValueError, match=message):
        kaczjax.least_squares(lambda x: (x, x - 1), np.zeros(n), **options)


@pytest.mark.parametrize(("dtype", "n"), [(np.float64, 4), (np.float32, 2)])
@pytest.mark.parametrize("members", [3, 200])
@pytest.mark.slow
def test_decompositions_of_a_batch_match_numpy(dtype, n, members):
    rng, eps = np.random.default_rng(5), np.finfo(dtype).eps
    A = rng.normal(size=(members, 9, n)) * eps ** rng.uniform(size=(members, 1, n))
    A[0], A[1, :, 0], A[2] = 0, A[1, :, 1], np.eye(9, n)

    @jax.jit
    @jax.vmap
    def decompose(A):
        R = decompositions.triangulate(A)
        return R, decompositions.svd(R, R[0]), decompositions.eigenpairs(R + R.T)

    R, (singular, V, projected), (values, W) = jax.tree.map(np.asarray, decompose(dtype(A)))
    assert_allclose(-np.sort(-singular), np.linalg.svd(A, compute_uv=False), atol=100 * eps)
    assert_allclose(V * singular[:, None] ** 2 @ V.mT, A.mT @ A, atol=500 * eps)
    assert_allclose(singular * projected, (R[:, :1] @ R @ V)[:, 0], atol=500 * eps)
    assert_allclose(W * values[:, None] @ W.mT, R + R.mT, atol=10 * eps**0.5)
