"""A derivative is right or NaN, in any units and however the linear solve finds it."""

import itertools

import diffrax
import families
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from helpers import DTYPES, linear, second_difference, slow_after
from numpy.testing import assert_allclose
from test_answers import looped_sqrt

import kaczjax

pytestmark = pytest.mark.optimized


def at_root(F, x, **options):
    """x as a function of p, for an x that is known to be a root. This compiles fastest."""
    return lambda p: kaczjax.solve(F, x, "abnk2", args=(p,), atol=1e30, **options).x


def both_modes(root, p, tangent, cotangent):
    return jax.jvp(root, (p,), (tangent,))[1], jax.vjp(root, p)[1](cotangent)[0]


@DTYPES
@pytest.mark.parametrize(
    ("n", "copies"), slow_after(1, [(5, 1), (200, 1), (2100, 1), (5, 2), (200, 2)])
)
def test_derivatives_do_not_depend_on_units(dtype, n, copies):
    """With two copies of the equations the system is tall."""

    @jax.jit
    def derivatives(rows, columns, u, tangent, cotangent):
        def F(x, p):
            return rows * jnp.tile(families.coupled(x / columns, p), copies)

        def root(p):
            return at_root(F, columns * u)(p) / columns

        return both_modes(root, families.coupled(u, 0), tangent, cotangent)

    rng, solved = np.random.default_rng(n), []
    most_decades, error = (12, 1e-7) if dtype is np.float64 else (6, 1e-3)
    for size, share in itertools.product((0, 1), (1, 0.6, 0.3)):
        decades = share * most_decades
        u = size * rng.normal(size=n)
        inverse = np.linalg.inv(families.coupled_jacobian(u))
        for row_kind, column_kind in itertools.product(["none", "half", "each"], repeat=2):
            rows = families.units(rng, copies * n, decades, row_kind)
            columns = families.units(rng, n, decades, column_kind)
            t, c = rng.normal(size=(2, n))
            results = derivatives(*map(dtype, (rows, columns, u, t, c)))
            for result, exact in zip(results, (inverse @ t, c @ inverse), strict=True):
                solved.append(not np.isnan(result).all())
                if solved[-1]:
                    assert_allclose(result, exact, atol=error, err_msg=f"{row_kind} {column_kind}")
    assert np.mean(solved) >= (0.9 if dtype is np.float64 else 0.6)
    assert all(solved) or n > 2048


@pytest.mark.parametrize("n", [100, 1100])
@pytest.mark.slow
def test_a_block_of_huge_unknowns(n):
    def loss(p, q):
        def F(x):
            u, v = x[0], x[1] / 1e12
            return 3 * u - p, second_difference(v) + 0.01 * v - q

        u, v = kaczjax.solve(F, (jnp.zeros(n), jnp.zeros(n)), "newton", atol=1e-9).x
        return u.mean() + v.mean() / 1e12

    matrix = 2.01 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    exact = (1 / 3, np.linalg.solve(matrix, np.ones(n)).mean())
    gradient = jax.jit(jax.grad(loss, (0, 1)))
    for value in (0.0, 1.0):
        assert gradient(value, value) == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
def test_a_preconditioner_does_not_hide_tiny_rows():
    n = 200
    rows = np.repeat([1, 1e-12], n // 2)
    u, t, c = np.random.default_rng(0).normal(size=(3, n))

    def root(p):
        options = {"method": "newton", "preconditioner": lambda x, r: r / rows, "atol": 1e30}
        return kaczjax.solve(lambda x: rows * families.coupled(x, p), u, **options).x

    inverse = np.linalg.inv(families.coupled_jacobian(u))
    results = jax.jit(both_modes, static_argnums=0)(root, families.coupled(u, 0), t, c)
    assert_allclose(results, (inverse @ t, c @ inverse), atol=1e-8)


@pytest.mark.parametrize(
    "project", [lambda x: jnp.clip(x, 0, 1), lambda x: jnp.where(x > 1, 1, jnp.maximum(x, 0))]
)
@pytest.mark.slow
def test_a_clip_holds_an_unknown_as_bounds_do(project):
    def root(q):
        return kaczjax.solve(lambda x: x.sum() - q, [0.9, 0.1], project=project, atol=1e-12).x

    assert_allclose(jax.jacfwd(root)(1.6), [0, 1], atol=1e-9)


@pytest.mark.usefixtures("lenient_promotion")
@pytest.mark.slow
def test_a_preconditioner_does_not_hide_the_projection():
    def stationary(a):
        transition = jnp.array([[1 - a, 0.2], [a, 0.8]])
        return kaczjax.solve(
            lambda x: transition @ x - x,
            [1, 0],
            atol=1e-12,
            project=optax.projections.projection_simplex,
            preconditioner=lambda x, r: r / (jnp.diag(transition) - 1),
        ).x

    assert_allclose(jax.jacrev(stationary)(0.3), [-0.8, 0.8])


@pytest.mark.parametrize("n", [300, 2100])
@pytest.mark.slow
def test_a_projection_that_does_not_pick_the_root_changes_nothing(n):
    @jax.jit
    def gradient(lower):
        def F(x, q):
            return second_difference(x) - q

        root = at_root(F, jnp.zeros(n), project=lambda x: jnp.maximum(x, lower))
        return jax.grad(lambda q: root(q).sum())(jnp.zeros(n))

    exact = np.arange(1, n + 1) * np.arange(n, 0, -1) / 2
    for lower in (-1.0, 0.0):
        assert_allclose(gradient(lower), exact, rtol=1e-7)


@pytest.mark.parametrize(("n", "dense_limit"), slow_after(1, [(20, 100), (20, 0), (120, 100)]))
def test_a_singular_jacobian_gives_nan(n, dense_limit):
    @jax.jit
    def derivatives(A, t):
        def root(q):
            return kaczjax.solve(
                linear, jnp.zeros(n), "newton", args=(A, q), atol=1, dense_limit=dense_limit
            ).x

        return both_modes(root, jnp.zeros(n), t, t)

    rng = np.random.default_rng(0)
    for _ in range(200):
        A = rng.integers(-3, 4, (n, n - 1)) @ rng.integers(-3, 4, (n - 1, n))
        assert np.isnan(derivatives(A.astype(float), rng.normal(size=n))).all()


@pytest.mark.parametrize("copies", [1, 60])
@pytest.mark.slow
def test_rounding_never_makes_a_singular_jacobian_pass_by_luck(copies):
    def gradient(rates):
        def first(rates):
            def F(x, rates):
                return x @ families.transition(rates).T - x

            return at_root(F, jnp.tile(rates[::-1], (copies, 1)))(rates)[0, 0]

        return jax.grad(first)(rates)

    def shortest(rates):
        push = jax.jacfwd(lambda own: families.transition(own) @ rates[::-1])(rates)
        return -(jnp.linalg.pinv(families.transition(rates) - jnp.eye(2), 1e-9) @ push)[0]

    found, expected = (jax.lax.map(f, families.ROUND_RATES) for f in (gradient, shortest))
    is_given = np.isfinite(found)
    assert is_given.mean() > 0.95
    assert_allclose(found[is_given], expected[is_given], atol=1e-7)


@pytest.mark.slow
def test_a_dense_ill_conditioned_system():
    n, rng = 120, np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    matrices = np.stack([left * np.logspace(0, -decades, n) @ right for decades in (6, 9)])
    x = rng.uniform(1, 2, n)

    def jacobian(A):
        return jax.jacrev(lambda q: kaczjax.solve(linear, x, "newton", args=(A, q), atol=1).x)(
            A @ x
        )

    for result, A in zip(jax.jit(jax.vmap(jacobian))(matrices), matrices, strict=True):
        exact = np.linalg.inv(A)
        assert_allclose(result, exact, atol=1e-5 * np.abs(exact).max())


@pytest.mark.slow
def test_the_last_resort_takes_one_matrix_for_a_whole_batch():
    n, members = 500, 400

    def total(p):
        return at_root(lambda x, p: families.coupled(x, p), p)(p).sum()

    compiled = jax.jit(jax.vmap(jax.grad(total))).lower(jnp.ones((members, n))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * (40 * members * n + 10 * n**2)


@pytest.mark.usefixtures("lenient_promotion")
@pytest.mark.slow
def test_optimistix_differentiates_through_our_steps():
    def root(a):
        solver, adjoint = kaczjax.compat.optimistix_solver(), optx.RecursiveCheckpointAdjoint()
        return optx.root_find(lambda y, a: y**2 - a, solver, 1.0, a, adjoint=adjoint).value

    assert jax.grad(root)(jnp.array(9.0)) == pytest.approx(1 / 6)


def test_a_mixed_second_derivative_through_a_scan():
    def total(rate, weight):
        def advance(carry, _):
            y = kaczjax.solve(lambda z: z - carry[0] + 0.1 * rate * z, 1.0, "abnk2", atol=1e-13).x
            return (y, carry[1] * y), None

        return jax.lax.scan(advance, (jnp.array(1.0), weight), length=2)[0][1]

    assert jax.grad(jax.grad(total, 1))(2.0, 1.0) == pytest.approx(-0.3 * 1.2**-4)


@jax.custom_vjp
def double(x):
    return 2 * x


def _double_in_a_loop(_, u):
    return (jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + u), (0, 0 * u))[1],)


double.defvjp(lambda x: (2 * x, None), _double_in_a_loop)


@pytest.mark.parametrize(("n", "copies"), [(1, 1), (200, 1), (2, 2)])
@pytest.mark.slow
def test_a_backward_rule_that_cannot_be_transposed(n, copies):
    def root(p):
        return kaczjax.solve(lambda x: jnp.tile(double(x) - p, copies), jnp.ones(n)).x[0]

    assert jax.grad(root)(1.0) == pytest.approx(0.5)
    with pytest.raises(TypeError, match=r"forward-mode.*custom_vjp"):
        jax.jvp(root, (1.0,), (1.0,))


def test_reverse_mode_names_the_rule_that_f_lacks():
    with pytest.raises(TypeError, match="F has no reverse-mode rule"):
        jax.grad(lambda p: kaczjax.solve(lambda x: looped_sqrt(x) - p, 1.0).x)(2.0)


@pytest.mark.usefixtures("lenient_promotion")
@pytest.mark.slow
def test_f_that_calls_diffrax():
    def start(rate):
        def F(y0):
            term = diffrax.ODETerm(lambda t, y, _: -rate * y)
            return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.1, y0).ys[-1] - 1

        return kaczjax.solve(F, 1.0).x

    # One step of Heun's method multiplies y by 1 - h r + (h r)^2 / 2.
    assert jax.value_and_grad(start)(1.0) == pytest.approx((0.905**-10, 0.9 * 0.905**-11))
