"""Fixed points. The oracles are plain iteration in NumPy, and closed forms."""

import warnings

import fixed_points
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DTYPES
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status, fixed_point

pytestmark = pytest.mark.usefixtures("lenient_promotion")


def affine(x, A, b):
    return A @ x + b


def test_em_ends_where_iteration_does_and_far_sooner():
    passes, right = [], 0
    for start in fixed_points.em_starts(40):
        sol = fixed_point(fixed_points.em, start, atol=1e-8)
        assert sol.success and sol.stage_name == "anderson"
        x, evaluations = fixed_points.iterate(lambda p: fixed_points.em(p, np), start)
        right += np.allclose(sol.x, x, atol=1e-3)
        passes.append((sol.passes, evaluations))
    assert right >= 38 and np.divide(*np.median(passes, axis=0)) < 0.1


@DTYPES
def test_slow_contractions_by_the_default_rule(dtype):
    rng = np.random.default_rng(0)
    for _ in range(5):
        Q = np.linalg.qr(rng.normal(size=(8, 8)))[0]
        A, b = (
            (Q * rng.uniform(-0.9, 0.99, 8) @ Q.T).astype(dtype),
            rng.normal(size=8).astype(dtype),
        )
        sol = fixed_point(affine, 0 * b, args=(A, b))
        assert sol.success and sol.stage_name == "anderson" and sol.x.dtype == dtype
        assert_allclose(sol.x, np.linalg.solve(np.eye(8) - A, b), rtol=np.finfo(dtype).eps ** 0.45)


def test_where_iteration_diverges_another_method_takes_over():
    args = np.diag(np.linspace(2, 3, 8)), np.ones(8)
    sol = fixed_point(affine, np.zeros(8), args=args)
    assert sol.success and sol.stage_name == "newton"
    assert_allclose(sol.x, -1 / np.linspace(1, 2, 8))
    with pytest.warns(kaczjax.ConvergenceWarning):
        assert not fixed_point(affine, np.zeros(8), None, args=args, atol=1e-8).success


def test_it_leaves_a_fixed_point_that_repels_and_keeps_to_the_domain():
    def growth(x, capacity):
        return jnp.where(x < 0, jnp.nan, 1.05 * x / (1 + 0.05 * x / capacity))

    for start, capacity in ((1e-4, 1.0), (1.0, 1e6), (50.0, 1.0)):
        sol = fixed_point(growth, start, args=capacity, atol=1e-10 * capacity)
        assert sol.stage_name == "anderson" and sol.x == pytest.approx(capacity)


def test_it_keeps_conserved_totals():
    def binding(v):
        return v + 0.001 * (v[0] * v[1] - 0.01 * v[2]) * np.array([-1.0, -1.0, 1.0])

    for start in ([30.0, 200.0, 0.0], [5.0, 3.0, 1.0], [0.0, 0.0, 80.0]):
        a, b, c = fixed_point(binding, start, None).x
        assert_allclose([a + c, b + c, a * b], [start[0] + start[2], start[1] + start[2], 0.01 * c])


@pytest.mark.slow
def test_em_for_a_mixture_does_not_stop_at_a_saddle_in_float32():
    rng = np.random.default_rng(5)
    y = rng.choice([-2, 0, 1.5], 400) + rng.normal(size=400)

    def densities(p, xp):
        weight, mean, width = p.reshape(3, -1)
        return weight / width * xp.exp(-0.5 * ((y[:, None] - mean) / width) ** 2)

    def em(p, xp=jnp):
        share = (density := densities(p, xp)) / density.sum(1, keepdims=True)
        mean = y @ share / (count := share.sum(0))
        spread = (share * (y[:, None] - mean) ** 2).sum(0) / count
        return xp.concatenate([count / len(y), mean, xp.sqrt(spread)])

    for _ in range(6):
        limit = np.concatenate([np.ones(3) / 3, rng.choice(y, 3), np.ones(3)])
        with jax.enable_x64(False):
            sol = fixed_point(em, limit)
        for _ in range(3000):
            limit = em(limit, np)
        found, plain = (
            np.log(densities(np.array(p, float), np).sum(1)).sum() for p in (sol.x, limit)
        )
        assert sol.success and sol.stage_name == "anderson" and found > plain - 0.05


@pytest.mark.slow
def test_a_deconvolution_stays_positive_in_float32():
    pixels = np.arange(60)
    K = np.exp(-0.5 * ((pixels[:, None] - pixels) / 1.3) ** 2)
    K /= K.sum(0)

    def richardson_lucy(x, y):
        return x * (K.T @ (y / (K @ x)))

    for seed in range(3):
        y = 1.0 * np.random.default_rng(seed).poisson(K @ (30 + 500 * (pixels % 15 == 4)))
        limit = np.full(60, y.mean())
        with jax.enable_x64(False):
            sol = fixed_point(richardson_lucy, limit, args=y)
        for _ in range(20_000):
            limit = richardson_lucy(limit, y)
        found, plain = (y @ np.log(K @ x) - x.sum() for x in (np.array(sol.x, float), limit))
        assert sol.success and sol.x.min() >= 0 and found > plain - 0.05


def test_a_map_without_a_derivative_works_with_atol():
    def G(x, slope):
        return jax.pure_callback(lambda x, slope: np.cos(x) + slope * x, x, x, slope)

    sol = fixed_point(G, np.ones(300), args=0.0, atol=1e-12)
    assert_allclose(sol.x, 0.7390851332151607)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
        assert fixed_point(G, np.ones(300), args=5.0, atol=1e-12).status == Status.STALLED
    with pytest.raises(TypeError, match="atol"):
        fixed_point(G, np.ones(300), args=0.0)


def test_pytrees_with_aux_bounds_weights_and_history():
    def G(x):
        return {"a": jnp.cos(x["b"][0]), "b": x["b"] / 2 + x["a"]}, {"twice": 2 * x["a"]}

    sol = fixed_point(
        G,
        {"a": 1, "b": [0.0, 3.0]},
        has_aux=True,
        atol=1e-12,
        bounds=(0, 5),
        row_scale={"a": 10.0, "b": 1.0},
        history=50,
    )
    assert sol.x["a"] == pytest.approx(float(jnp.cos(2 * sol.x["a"])))
    assert_allclose(sol.x["b"], sol.aux["twice"])
    assert sol.history.residual_norm[sol.steps] == pytest.approx(float(sol.residual_norm))


@pytest.mark.slow
@pytest.mark.optimized
def test_derivatives_under_jit_and_vmap_whichever_stage_ends():
    def root(slope):
        sol = fixed_point(lambda x, a: a * x + jnp.array([1.0, 2.0]), jnp.zeros(2), args=slope)
        return sol.x.sum(), sol

    slopes = np.array([0.5, -0.9, 3.0])
    rates, sol = jax.jit(jax.vmap(jax.grad(root, has_aux=True)))(slopes)
    assert sol.stage_name.tolist() == ["anderson", "anderson", "newton"]
    assert_allclose(rates, 3 / (1 - slopes) ** 2)


@pytest.mark.slow
def test_complex_unknowns_and_a_kaczmarz_fallback():
    sol = fixed_point(lambda z: jnp.log(z), 1 + 1j, "abnkam", atol=1e-12, theta=0.5)
    assert complex(sol.x) == pytest.approx(0.3181315052047641 + 1.3372357014306895j)


@pytest.mark.parametrize(
    "G, options, error, cause",
    [
        (lambda x: x.sum(), {}, ValueError, "shapes of x0"),
        (lambda x: None, {}, TypeError, "return"),
        (lambda x: 1j * x, {}, TypeError, "complex"),
        (jnp.cos, {"has_aux": True}, TypeError, "pair"),
        (jnp.cos, {"data": np.ones(3)}, TypeError, "args"),
        (jnp.cos, {"tol": 1e-3}, TypeError, "atol"),
        (jnp.cos, {"method": None, "theta": 1}, TypeError, "theta"),
        (3, {}, TypeError, "function"),
    ],
)
def test_bad_input_names_its_cause(G, options, error, cause):
    with pytest.raises(error, match=cause):
        fixed_point(G, np.ones(3), **options)


def test_another_structure_is_refused():
    with pytest.raises(ValueError, match="like x0"):
        fixed_point(lambda x: {"b": x["a"]}, {"a": 1.0})
