"""Known errors, fixed parameters, missing rows, outliers, and rows without a proper slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import quiet_fit as fit
from helpers import slow_after
from numpy.testing import assert_allclose, assert_array_equal

from kaczjax import Status

X, Y = np.arange(4.0), np.array([1.0, 3, 4, 8])
START = {"a": 1.0, "b": 1.0}
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
T = np.linspace(0, 4, 40)
NOISY = 3 * np.exp(-1.2 * T) + 0.05 * np.random.default_rng(0).normal(size=len(T))
WILD = NOISY + 2 * (np.arange(len(T)) % 9 == 5)


def line(p, x, y):
    return p["a"] + p["b"] * x - y


def decay(p, t, y, exp=jnp.exp):
    return p[0] * exp(-p[1] * t) - y


def both(tree):
    return [tree["a"], tree["b"]]


def rate_by_differences(function, h=1e-5):
    return float(function(h) - function(-h)) / (2 * h)


@pytest.mark.parametrize("covariance", slow_after(1, ["absolute", True]))
def test_errors_match_curve_fit(covariance):
    sigma = np.array([0.1, 0.2, 0.1, 0.4])
    sol = fit(line, START, args=(X, Y), row_scale=1 / sigma, covariance=covariance)
    x, matrix = scipy.optimize.curve_fit(
        lambda x, a, b: a + b * x, X, Y, sigma=sigma, absolute_sigma=covariance == "absolute"
    )
    assert_allclose(both(sol.x), x, rtol=1e-7)
    assert_allclose(both(sol.standard_errors), np.diag(matrix) ** 0.5, rtol=1e-6)
    reduced = np.sum((line(sol.x, X, Y) / sigma) ** 2) / 2
    assert f"reduced_chi_squared={reduced:.4g}, degrees_of_freedom=2" in repr(sol)


@pytest.mark.slow
def test_a_plain_fit_shows_its_goodness_and_has_no_errors():
    sol = fit(line, START, args=(X, Y))
    assert "reduced_chi_squared=0.9, degrees_of_freedom=2" in repr(sol)
    assert sol.standard_errors is None


@pytest.mark.slow
def test_equal_bounds_fix_a_parameter():
    bounds = {"a": 1.0, "b": None}, {"a": 1.0, "b": None}
    sol = fit(line, START, args=(X, np.array([1.0, 4, 3, 8])), bounds=bounds, covariance=True)
    assert_allclose(both(sol.x), [1, 2])
    assert_allclose(sol.covariance, [[0, 0], [0, 1 / 7]], atol=1e-15)
    assert sol.standard_errors["a"] == 0 and "degrees_of_freedom=3" in repr(sol)


@pytest.mark.slow
def test_a_weight_of_zero_leaves_a_row_out():
    for x, y in [(X, Y), (X, np.append(Y[:3], np.nan)), (np.append(X[:3], np.nan), Y)]:
        sol = fit(line, START, args=(x, y), row_scale=(1, 1, 1, 0), covariance=True)
        assert_allclose(both(sol.x), [7 / 6, 1.5])
        assert_allclose(both(sol.standard_errors), [0.372678, 0.288675], rtol=1e-5)
        assert sol.residual_norm == pytest.approx(6**-0.5) and "freedom=1" in repr(sol)
    y = np.array([np.nan, 3, np.nan, 8])
    message = fit(line, START, args=(X, y), row_scale=(0, 1, 1, 1), covariance=True).message
    assert "row 2" in message and "row_scale of zero" in message


@pytest.mark.slow
@pytest.mark.optimized
def test_a_batch_of_series_of_different_lengths_and_its_derivative():
    lengths = np.array([40, 25, 9])
    is_real = np.arange(len(T)) < lengths[:, None]

    def F(p, t, y, shift):
        t += shift * t**2
        return jnp.stack([jnp.exp(-p[1] * t), jax.nn.softplus(0 * p[0] * t)], 1) @ p - y

    def one(shift, t, y, weights):
        sol = fit(F, np.ones(2), args=(t, y, shift), row_scale=weights, covariance=True)
        return sol.x[0] + sol.standard_errors[1] + sol.residual_norm, sol

    padded = np.where(is_real, T, np.nan), np.where(is_real, NOISY, np.inf), is_real
    program = jax.jit(jax.vmap(jax.value_and_grad(one, has_aux=True), (None, 0, 0, 0)))
    (_, sol), rates = program(0.0, *padded)
    for k, length in enumerate(lengths):
        x, matrix = scipy.optimize.curve_fit(
            lambda t, a, b: a * np.exp(-b * t) + b * np.log(2),
            *(T[:length], NOISY[:length], sol.x[k]),
            **TIGHT,
        )
        assert_allclose(sol.x[k], x, rtol=1e-6)
        assert_allclose(sol.standard_errors[k], np.diag(matrix) ** 0.5, rtol=1e-5)
        expected = rate_by_differences(lambda h, k=k: program(h, *padded)[0][0][k])
        assert rates[k] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("loss", slow_after(1, ["huber", "soft_l1", "cauchy"]))
def test_losses_match_scipy(loss):
    weights = 1 + T
    sol = fit(decay, np.ones(2), args=(T, WILD), row_scale=weights, loss=loss, loss_scale=0.2)
    peer = scipy.optimize.least_squares(
        lambda p: weights * decay(p, T, WILD, np.exp), [3, 1], "cs", loss=loss, f_scale=0.2, **TIGHT
    )
    assert_allclose(sol.raise_if_failed().x, peer.x, rtol=1e-7)
    assert_allclose(sol.residual, decay(peer.x, T, WILD), atol=1e-6)
    assert f"reduced_chi_squared={2 * peer.cost / 38:.4g}" in repr(sol)


@pytest.mark.slow
def test_a_loss_with_data_and_gaps_has_hubers_errors():
    rng, m = np.random.default_rng(1), 50_001
    A = rng.normal(size=(m, 3))
    y = A.sum(1) + rng.standard_t(2, m)
    A[::7, 1] = np.nan
    kept = np.isfinite(A).all(1)
    options = {"row_scale": kept, "loss": "huber", "covariance": True}
    sol = fit(lambda x, rows: rows[0] @ x - rows[1], np.zeros(3), data=(A, y), **options)
    assert sol.success and sol.stage_name == "sampled"
    J, f = A[kept], np.array(sol.residual)[kept]
    assert_allclose(J.T @ f.clip(-1, 1), 0, atol=1e-7)
    spread = np.sum(f.clip(-1, 1) ** 2) / (len(f) - 3) / np.mean(abs(f) < 1) ** 2
    assert_allclose(sol.covariance, spread * np.linalg.inv(J.T @ J), rtol=1e-8)
    y[8] = np.nan
    message = fit(
        lambda x, rows: rows[0] @ x - rows[1], np.zeros(3), data=(A, y), **options
    ).message
    assert "row 8 " in message and "row_scale of zero" in message


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("n", [4, 400])
def test_derivatives_through_a_loss(n):
    y = np.random.default_rng(2).standard_t(2, n)

    def total(t):
        def F(x, y):
            return x - y, 0.5 * jnp.diff(x)

        sol = fit(F, np.zeros(n), args=y + t * y**2, loss="soft_l1", loss_scale=0.5 + t)
        return jnp.sum(sol.x**2), sol

    program = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, sol), rate = program(0.0)
    assert sol.success and ("tridiagonal" if n > 100 else "dense") in repr(sol)
    assert rate == pytest.approx(rate_by_differences(lambda h: program(h)[0][0], 1e-7), rel=1e-5)


DOSES = np.array([0.0, 1, 4, 9])
MODELS = {
    "power": lambda p, x, xp: (x / p[0]) ** p[1],
    "Hill": lambda p, x, xp: 2 / (1 + (p[0] / x) ** p[1]),
    "log dose": lambda p, x, xp: 2 / (1 + xp.exp(-p[1] * xp.log(x / p[0]))),
    "stretched": lambda p, x, xp: 2 - 2 * xp.exp(-((x / p[0]) ** p[1])),
    "Arrhenius": lambda p, x, xp: p[0] * xp.exp(-p[1] / x),
}


@pytest.mark.slow
def test_a_dose_of_zero():
    sol = fit(lambda p: (DOSES / p[0]) ** p[1] - DOSES**0.5 / 2, [1.0, 1.0])
    assert_allclose(sol.raise_if_failed().x, [4, 0.5])


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", MODELS)
def test_a_row_of_zero_times_infinity_is_as_if_it_were_constant(name):
    model, y = MODELS[name], np.array([0.02, 0.55, 0.95, 1.4])

    def first(t):
        sol = fit(lambda p: model(p, DOSES * (1 + t), jnp) - y, [2.0, 1.0], covariance=True)
        return sol.x[0] + sol.standard_errors[0], sol

    program = jax.jit(jax.value_and_grad(first, has_aux=True))
    (_, sol), rate = program(0.0)
    peer = scipy.optimize.least_squares(lambda p: model(p, DOSES[1:], np) - y[1:], [2, 1], **TIGHT)
    assert_allclose(sol.raise_if_failed().x, peer.x, rtol=1e-6)
    assert rate == pytest.approx(rate_by_differences(lambda h: program(h)[0][0]), abs=1e-6)


@pytest.mark.slow
def test_a_bound_with_an_infinite_slope():
    def run(y, start):
        return fit(lambda p, y: p[0] + jnp.sqrt(p[1]) * X - y, [1, start], args=y, bounds=(0, None))

    assert_allclose(run(Y[::-1], 1.0).raise_if_failed().x, [4, 0])
    for start in (0.01, 1.0, 400.0):  # on the way, steps overshoot onto that bound
        assert_allclose(run(1 + Y / 100, start).raise_if_failed().x, [1.007, 0.022**2])


@pytest.mark.parametrize("edge", [0.0, 3.0])
@pytest.mark.slow
def test_on_a_bound_zero_times_infinity_is_the_slope_from_inside(edge):
    def F(p, edge):
        return jnp.stack([jnp.sqrt(p - edge) ** 2 - 1, p - edge + 0.1])

    sol = fit(F, edge, args=edge, bounds=(edge, None))
    assert sol.success and sol.x == pytest.approx(edge + 0.45)


@pytest.mark.slow
def test_a_fit_leaves_an_upper_bound_on_which_its_slope_is_hidden():
    sol = fit(lambda p: jnp.cos(jnp.sqrt(-p) * X) - np.cos(0.3 * X), 0.0, bounds=(None, 0))
    assert sol.success and sol.x == pytest.approx(-0.09)


@pytest.mark.slow
def test_a_minimum_on_a_kink():
    y = np.array([0.0, 1, 3, 2, 2])
    sol = fit(lambda p: p[0] * jnp.minimum(np.arange(5.0), p[1]) - y, [1.0, 1.5])
    assert (sol.status, sol.stage_name) == (Status.CONVERGED, "kink")
    assert_allclose(sol.x, [15 / 13, 2], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_point_near_a_kinked_fit_is_lower(dtype):
    def F(p, t, y, xp=jnp):
        return xp.minimum(p[0] * t + p[1], p[2] + 0 * t) + p[3] * xp.maximum(t - p[4], 0) - y

    rng, t, kinks = np.random.default_rng(3), np.linspace(0, 6, 25), 0
    truth, slack = np.array([1.0, 0, 2, -1, 4]), 1e-12 if dtype == np.float64 else 1e-4
    for _ in range(30):
        y = F(truth, t, 0, np) + 0.15 * rng.normal(size=len(t))
        sol = fit(F, dtype(truth + 0.1), args=(dtype(t), dtype(y))).raise_if_failed()
        kinks += sol.stage_name == "kink"

        def cost(p, y=y):
            return np.sum(F(p, t, y, np) ** 2)

        x = np.float64(sol.x)
        simplex = x + 1e-5 * np.vstack([np.zeros(5), np.eye(5)])
        options = {"initial_simplex": simplex, "xatol": 1e-12, "fatol": 0, "maxfev": 150}
        lowest = scipy.optimize.minimize(cost, x, method="Nelder-Mead", options=options).fun
        assert cost(x) <= (1 + slack) * lowest
    assert kinks >= 5


@pytest.mark.slow
def test_a_jump_is_no_kink():
    sol = fit(lambda p: jnp.stack([jnp.where(p > 1, 3.0, 2 - p), 0.1 * (p - 5)]), 0.0)
    assert not sol.success


@pytest.mark.slow
def test_errors_of_complex_unknowns_in_a_batch():
    def F(x, y):
        return x["z"][:, None] - y, x["r"] - y.real[0]

    y = np.random.default_rng(4).normal(size=(3, 2, 5, 2)) @ [1, 2j]
    start = {"r": 0.0, "z": np.zeros(2, complex), "flag": np.True_}
    scale = np.array([[1.0], [2.0]]), 4.0
    errors = jax.vmap(lambda y: fit(F, start, args=y, row_scale=scale, covariance="absolute"))(y)
    errors = errors.standard_errors
    assert_allclose(errors["z"], np.tile([1 + 1j, 0.5 + 0.5j], (3, 1)) / 5**0.5)
    assert_allclose(errors["r"], np.full(3, 0.25 / 5**0.5))
    assert_array_equal(errors["flag"], True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": "arctan"}, "Unknown loss 'arctan'"),
        ({"loss": "huber", "loss_scale": 0}, "loss_scale must be positive"),
        ({"loss_scale": 2.0}, "no effect without loss"),
        ({"row_scale": [1, 1, np.nan, 1]}, "zero to leave a row out"),
        ({"row_scale": 0}, "nothing to fit"),
        ({"covariance": "unscaled"}, '"absolute"'),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit(line, START, args=(X, Y), **options)
