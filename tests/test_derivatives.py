import functools
import itertools

import families
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import linear, random_linear_system, second_difference, slow_after
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from test_answers import cube, looped_sqrt

import kaczjax

pytestmark = pytest.mark.optimized

# A derivative knows only the root, so most tests spare compiling auto and the default rule.
solve = functools.partial(kaczjax.solve, atol=1e-12)


def kepler(p, method="auto"):
    return kaczjax.solve(lambda y, p: y + jnp.sin(y) - p, jnp.zeros_like(p), method, args=p).x


def test_both_modes():
    assert jax.grad(kepler)(1.0) == pytest.approx(0.5341113)
    assert jax.jvp(kepler, (1.0,), (1.0,))[1] == pytest.approx(0.5341113)


def captured(p):
    return solve(lambda x: p * (p * x - 6), 5, "abnkam").x


@pytest.mark.parametrize(
    "transformed",
    [
        jax.value_and_grad(jax.jit(captured)),
        jax.jit(jax.value_and_grad(captured)),
        jax.value_and_grad(lambda p: jax.vmap(captured)(p[None])[0]),
        jax.value_and_grad(jax.checkpoint(captured)),
    ],
)
@pytest.mark.slow
def test_closed_over_parameter(transformed):
    assert transformed(jnp.array(2.0)) == pytest.approx((3, -1.5))


@pytest.mark.slow
def test_second_derivatives():
    def root(t):
        return solve(lambda x: (1 + t) * x - 1, 0, "abnkam").x

    assert jax.grad(root)(1.0) == pytest.approx(-0.25)
    for second in (jax.hessian(root), jax.grad(jax.grad(root)), jax.jacfwd(jax.jacfwd(root))):
        assert second(1.0) == pytest.approx(0.25)


@pytest.mark.parametrize("n", [1, 200])
@pytest.mark.slow
def test_a_tiny_cotangent_in_float32(n):
    gradient = jax.grad(lambda p: 1e-25 * kepler(p, "abnkam").sum())(jnp.ones(n, jnp.float32))
    assert_allclose(gradient, 0.5341113e-25, rtol=1e-5)


@pytest.mark.parametrize(
    ("F", "n"),
    [
        (lambda x, p: x**3 - p, 1),
        (lambda x, p: x**3 - p, 200),
        (lambda x, p: jnp.concatenate([x**3 - p, x**3 - p]), 1),
        (lambda x, p: jnp.sum(x**3) - p, 200),
    ],
)
@pytest.mark.slow
def test_a_singular_root_has_no_finite_derivative(F, n):
    def root(p):
        return solve(F, jnp.zeros(n), "abnkam", args=p).x[0]

    both = jax.jit(lambda p: (jax.grad(root)(p), jax.jacfwd(root)(p)))(0.0)
    assert not np.isfinite(both).any()


@pytest.mark.parametrize("n", [1, 200])
@pytest.mark.parametrize(
    "F", [lambda x, p, s: x**2 - s**2 * p, lambda x, p, s: x - s * jnp.sqrt(p)]
)
@pytest.mark.slow
def test_failed_members_can_be_masked(F, n):
    def roots(p, shared):
        sol = jax.vmap(lambda p: solve(F, jnp.ones(n), "abnkam", args=(p, shared)))(p)
        return sol.x[:, 0], sol.success

    @jax.jit
    def gradients(p, masked):
        def loss(p, shared):
            x, success = roots(p, shared)
            return jnp.where(success | ~masked, x, 0).sum()

        return jax.grad(loss, (0, 1))(p, 1.0)

    by_p, by_shared = gradients(jnp.array([4.0, -1.0, 9.0]), True)
    assert_allclose(by_p, [1 / 4, 0, 1 / 6])
    assert by_shared == pytest.approx(5)
    by_p, by_shared = gradients(jnp.array([4.0, -1.0, 9.0]), False)
    assert_allclose(by_p, [1 / 4, np.nan, 1 / 6])
    assert np.isnan(by_shared)


def by_root(F, args):
    return solve(F, 1.0, "abnkam", args=args)


def by_fit(F, args):
    return kaczjax.least_squares(F, 1.0, args=args, max_steps=100)


@pytest.mark.parametrize(
    ("find", "second"),
    slow_after(
        1,
        [
            (by_root, jax.hessian),
            (by_root, lambda f: jax.jacrev(jax.grad(f))),
            (by_root, lambda f: jax.jacfwd(jax.jacfwd(f))),
            (by_fit, jax.hessian),
        ],
    ),
)
def test_failed_members_can_be_masked_in_second_derivatives(find, second):
    @jax.jit
    def curvature(masked):
        def loss(v):
            p, shared = v[:3], v[3]
            sol = jax.vmap(lambda p: find(lambda x, p, s: x - s * jnp.sqrt(p), (p, shared)))(p)
            return jnp.sum(jnp.where(sol.success | ~masked, sol.x, 0) ** 3)

        return second(loss)(jnp.array([4.0, -1.0, 9.0, 1.0]))

    # The loss is s^3 (p0^1.5 + p2^1.5).
    exact = [[3 / 8, 0, 0, 9], [0, 0, 0, 0], [0, 0, 1 / 4, 13.5], [9, 0, 13.5, 210]]
    assert_allclose(curvature(True), exact, atol=1e-9)
    assert np.isnan(np.diag(curvature(False))[[1, 3]]).all()


@pytest.mark.slow
def test_a_failed_solve_can_be_masked_in_third_derivatives():
    def masked(p):
        sol = by_root(lambda x, p: x - jnp.sqrt(p), p)
        return jnp.where(sol.success, sol.x, 0)

    third = jax.jit(jax.vmap(jax.grad(jax.jacfwd(jax.grad(masked)))))
    assert_allclose(third(jnp.array([4.0, -1.0])), [3 / 8 * 4**-2.5, 0], atol=1e-9)


@pytest.mark.parametrize("rest", [lambda x: 0.0, lambda x: x[1] - 2], ids=["constant", "free of p"])
@pytest.mark.slow
def test_rows_that_the_parameter_does_not_reach(rest):
    def root(p):
        def F(x):
            return x[0] ** 3 - p, jnp.full(3000, x[1] - 2), rest(x)

        return solve(F, [2, 2], "abnkam").x[0]

    assert jax.grad(root)(8.0) == pytest.approx(1 / 12)


def test_no_root_means_nan_in_forward_mode():
    def root(p):
        return solve(lambda x: x**3 - p, [1, 1], "abnkam", max_steps=1).x

    assert np.isnan(jax.jvp(root, (jnp.full(2, 8.0),), (jnp.array([1.0, -1.0]),))[1]).all()


@pytest.mark.parametrize("n", [1, 200])
@pytest.mark.slow
def test_f_with_only_one_kind_of_derivative(n):
    def by_vjp(p):
        return solve(lambda x: cube(x) - p, jnp.ones(n), "abnkam").x[0]

    def by_jvp(p):
        return kaczjax.solve(lambda x: looped_sqrt(x) - p, jnp.ones(n)).x[0]

    assert jax.grad(by_vjp)(8.0) == pytest.approx(1 / 12)
    assert jax.jacfwd(by_jvp)(2.0) == pytest.approx(4)


def square(x, p):
    return 3 * x + jnp.roll(x, 1) + 0.3 * jnp.sin(p[0] * x) - p[1] * jnp.linspace(1, 2, x.size)


def tall(x, p):
    f = square(x, p)
    return jnp.concatenate([f, (p[0] + x[1:] ** 2) * f[:-1]])


def tree(x, p):
    return [square(x["a"], p) + x["b"] / 4, x["b"] ** 3 + x["b"] - p[1]]


@pytest.mark.parametrize(
    ("F", "x0"),
    slow_after(
        1,
        [
            (square, np.zeros(4)),
            (square, np.zeros(120)),
            (tall, np.zeros(4)),
            (tall, np.zeros(120)),
            (tree, {"a": np.zeros(3), "b": 0.0}),
        ],
    ),
)
def test_second_order_against_finite_differences(F, x0):
    def total(p):
        x = ravel_pytree(kaczjax.solve(F, x0, "abnkam", args=p, atol=1e-13).x)[0]
        return x @ jnp.cos(jnp.arange(float(x.size)))

    p, v, h = np.array([0.7, 1.3]), np.array([0.6, -0.8]), 1e-3
    below, here, above = (total(p + step * v) for step in (-h, 0, h))

    def forward(f):
        return lambda p: jax.jvp(f, (p,), (v,))[::-1]

    def reverse(f):
        return lambda p: (lambda value, gradient: (gradient @ v, value))(*jax.value_and_grad(f)(p))

    @jax.jit
    def derivatives(p):
        pairs = itertools.product([forward, reverse], repeat=2)
        return [outer(lambda p, inner=inner: inner(total)(p)[0])(p) for outer, inner in pairs]

    expected = (above - 2 * here + below) / h**2, (above - below) / (2 * h)
    assert_allclose(derivatives(p), [expected] * 4, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("m", "n", "rank"),
    slow_after(1, [(9, 4, 4), (4, 9, 4), (6, 9, 3), (150, 110, 110), (60, 110, 40)]),
)
def test_rectangular_systems_use_the_pseudoinverse(m, n, rank):
    A, b, x0, _ = random_linear_system(0, m, n, rank)

    def root(b):
        return solve(linear, x0, "abnkam", args=(A, b)).x

    both = jax.jit(lambda b: (jax.jacfwd(root)(b), jax.jacrev(root)(b)))(b)
    assert_allclose(both, [np.linalg.pinv(A, rcond=1e-10)] * 2, atol=1e-8)


def test_a_complex_root():
    def root(c):
        return solve(lambda z: z**2 - c, 1 + 1j, "abnkam").x

    assert jax.grad(root, holomorphic=True)(-4 + 0j) == pytest.approx(1 / 4j)


def test_aux_is_differentiable():
    def aux(p):
        return solve(lambda x: (x**2 - p, p * x), 1, "abnkam", has_aux=True).aux

    assert jax.grad(aux)(4.0) == pytest.approx(3)


def test_a_batch_in_which_only_aux_differs():
    def total(p, weights):
        def aux(weight):
            return solve(lambda x: (x**2 - p, weight * x), 1, "abnkam", has_aux=True).aux

        return jax.jit(jax.vmap(aux))(weights).sum()

    by_p, by_weights = jax.grad(total, (0, 1))(4.0, jnp.array([1.0, 3.0]))
    assert_allclose([by_p, *by_weights], [1, 2, 2])


@pytest.mark.slow
def test_implicit_euler_in_scan():
    def final(rate):
        def advance(y, _):
            return solve(lambda z: z - y + 0.1 * rate * z, y, "newton").x, None

        return jax.lax.scan(advance, jnp.array(1.0), length=5)[0]

    assert jax.value_and_grad(final)(2.0) == pytest.approx((1.2**-5, -0.5 * 1.2**-6))
    assert jax.hessian(final)(2.0) == pytest.approx(0.3 * 1.2**-7)


@pytest.mark.slow
def test_the_linear_solve_has_a_budget_and_a_tolerance():
    n = 300

    @jax.jit
    def gradient(**settings):
        def total(p):
            return solve(
                lambda x: second_difference(x) - p,
                jnp.zeros(n),
                "newton",
                linear_solver="krylov",
                **settings,
            ).x.sum()

        return jax.grad(total)(jnp.zeros(n))

    exact = np.arange(1, n + 1) * np.arange(n, 0, -1) / 2
    assert_allclose(gradient(derivative_max_passes=10**5, derivative_rtol=1e-10), exact, rtol=1e-8)
    assert np.isnan(gradient(derivative_max_passes=20, derivative_rtol=1e-10)).all()
    loose = gradient(derivative_max_passes=10**5, derivative_rtol=0.9)
    assert 1e-4 < np.linalg.norm(second_difference(loose) - 1) / n**0.5 <= 0.9


@pytest.mark.slow
def test_badly_scaled_rows():
    rows = np.logspace(-6, 6, 400)

    def root(p):
        return kaczjax.solve(
            lambda x: rows * (x + second_difference(x) - p), jnp.zeros(400)
        ).x.sum()

    matrix = 3 * np.eye(400) - np.eye(400, k=1) - np.eye(400, k=-1)
    assert_allclose(
        jax.grad(root)(jnp.zeros(400)), np.linalg.solve(matrix, np.ones(400)), rtol=1e-6
    )
    assert jax.jvp(root, (jnp.zeros(400),), (jnp.ones(400),))[1] == pytest.approx(
        np.linalg.solve(matrix, np.ones(400)).sum()
    )


@pytest.mark.slow
def test_a_projection_that_picks_the_root_shapes_its_derivative():
    def stationary(rates):
        transition, simplex = families.transition(rates), optax.projections.projection_simplex
        return kaczjax.solve(lambda x: transition @ x - x, [0.5, 0.5], project=simplex).x[0]

    with jax.numpy_dtype_promotion("standard"):  # for optax
        shares, gradients = jax.lax.map(jax.value_and_grad(stationary), families.ROUND_RATES)
    a, b = families.ROUND_RATES.T
    assert_allclose(shares, b / (a + b), rtol=1e-7)
    assert_allclose(gradients.T, np.array([-b, a]) / (a + b) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_an_active_bound_holds_its_unknown_in_a_wide_system():
    def root(p):
        return solve(lambda x: x.sum() - p, [0, 0], bounds=(None, [1, np.inf])).x

    assert_allclose(jax.jacrev(root)(5.0), [0, 1], atol=1e-12)


@pytest.mark.slow
def test_gradient_memory_is_linear():
    p = jax.ShapeDtypeStruct((10**6,), float)
    gradient = jax.jit(jax.grad(lambda p: kepler(p, "abnkam").sum()))
    assert gradient.lower(p).compile().memory_analysis().temp_size_in_bytes <= 30 * 8 * 10**6
