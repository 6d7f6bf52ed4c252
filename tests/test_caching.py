"""A solve uses the F and the values that it was given, and compiles no more than it must."""

import gc
import types
from typing import NamedTuple

import diffrax
import jax
import jax.extend
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from helpers import recorded_compiles
from jax import lax
from numpy.testing import assert_allclose

import kaczjax
from kaczjax._solve import setup_of
from kaczjax._transforms import CACHE_SIZE, bounded_jit

QUICK = {"method": "abnk2", "atol": 1e-12}  # these compile fastest


def root(F, x0=0.0, **options):
    return kaczjax.solve(F, x0, **QUICK | options).x


class Model:
    target = 8


TARGET, ARRAY, TABLE, SETTINGS = 1.0, np.ones(1), {"value": 1.0}, types.SimpleNamespace(value=1.0)


def read_target():
    return TARGET


@pytest.mark.parametrize(
    ("F", "edit"),
    [
        (lambda x: x - TARGET, lambda value: globals().update(TARGET=value)),
        (lambda x: x - read_target(), lambda value: globals().update(TARGET=value)),
        (lambda x: x - globals()["TARGET"], lambda value: globals().update(TARGET=value)),
        (lambda x: x - TARGET, lambda value: globals().update(TARGET=jnp.array(value))),
        (lambda x: x - ARRAY[0], ARRAY.fill),
        (lambda x: x - TABLE["value"], lambda value: TABLE.update(value=value)),
        (lambda x: x - SETTINGS.value, lambda value: setattr(SETTINGS, "value", value)),
        (lambda x: x - Model.target, lambda value: setattr(Model, "target", value)),
    ],
)
def test_an_edited_global_is_noticed(F, edit):
    for value in (5.0, 5.0, 8.0):
        edit(value)
        assert kaczjax.solve(F, 0.0, "abnk2", atol=1e-9).x == value


def test_a_global_read_by_a_method_of_an_argument_is_noticed():
    class Scaled(NamedTuple):
        factor: float

        def target(self):
            return self.factor * TABLE["value"]

    def F(x, scaled):
        return x - scaled.target()

    for value in (5.0, 8.0):
        TABLE["value"] = value
        assert kaczjax.solve(F, 0.0, "abnk2", args=Scaled(2.0), atol=1e-9).x == 2 * value


def test_an_edited_derivative_rule_is_noticed():
    def slope_of_root(claimed):
        double = jax.custom_jvp(lambda x: 2 * x)
        double.defjvp(lambda x, t: (2 * x[0], claimed * t[0]))
        return jax.grad(lambda p: kaczjax.solve(lambda x: double(x) - p, 0.0, "abnk2").x)(1.0)

    assert (slope_of_root(2.0), slope_of_root(2.5)) == pytest.approx((0.5, 0.4))


@pytest.mark.slow
def test_a_rule_that_refuses_some_tangents_is_kept_until_it_is_edited():
    def slope_of_root(claimed, p):
        times = jax.custom_jvp(lambda x, factor: factor * x)

        def rule(primals, tangents):
            if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
                raise RuntimeError("The factor is a constant.")
            return times(*primals), claimed * tangents[0]

        times.defjvp(rule, symbolic_zeros=True)
        return jax.grad(lambda p: root(lambda x: times(x, 2.0) - p))(p)

    assert slope_of_root(2.0, 1.0) == pytest.approx(0.5)
    with recorded_compiles() as compiles:
        assert slope_of_root(2.0, 3.0) == pytest.approx(0.5)
    assert compiles == []
    assert slope_of_root(2.5, 1.0) == pytest.approx(0.4)


@pytest.mark.slow
def test_f_that_calls_diffrax_compiles_once():
    def F(y0, rate):
        term = diffrax.ODETerm(lambda t, y, _: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, y0).ys[-1] - 1

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        root(F, args=1.0)
        with recorded_compiles() as compiles:
            x = root(F, args=2.0)
    assert compiles == []
    assert x == pytest.approx(16)


@pytest.mark.parametrize("n", [3, 300])
def test_new_values_do_not_recompile(n):
    def solve(x0, data, shift, theta, atol, max_steps):
        def F(x, shift):
            return jax.nn.softplus(x) - data - shift

        options = {"args": shift, "theta": theta, "atol": atol, "max_steps": max_steps}
        return kaczjax.solve(F, x0, "abnkam", **options).x

    solve(np.ones(n), np.ones(n), 1.0, 0.5, 1e-6, 1000)
    with recorded_compiles() as compiles:
        x = solve(np.arange(n) % 2, np.full(n, 2.0), 3.0, 1, np.float32(1e-9), 1e4)
    assert compiles == []
    assert_allclose(x, np.log(np.expm1(5)))


@pytest.mark.parametrize("wrap", [lambda F: F, jax.jit, lambda F: jax.jit(jax.jit(F))])
def test_closed_over_arrays_are_arguments(wrap):
    def program_size(n, **options):
        data = np.random.default_rng(0).normal(size=n)
        run = kaczjax.start(wrap(lambda x: x - data), np.zeros(n), "abnkam", **options)
        return len(jax.jit(lambda run: run.finish()).lower(run).as_text())

    assert program_size(99_000, atol=1e-8) == program_size(10_000, atol=1e-8) < 100_000
    assert program_size(99_000) == pytest.approx(program_size(10_000), abs=1000)


def test_the_size_of_a_named_batch_is_noticed():
    def F(x, q):
        return x - lax.pmean(q, "batch")

    for size in (4, 2):
        roots = jax.vmap(lambda q: root(F, args=q), axis_name="batch")(jnp.full(size, 3.0))
        assert_allclose(roots, 3)


@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize(
    "minus", [lambda a: lambda x: x - a, lambda a: lambda x: lax.map(lambda v: v - a, x[None])[0]]
)
def test_editing_an_array_does_not_change_a_kept_program(minus, dtype):
    a, b = np.array(7, dtype), np.array(7, dtype)
    with jax.numpy_dtype_promotion("standard"):
        assert root(minus(a)) == pytest.approx(7)
        a[...] = 5
        assert root(minus(b), method="mrnk") == pytest.approx(7)
        assert root(minus(a), method="mrnk") == pytest.approx(5)


@pytest.mark.slow
def test_editing_an_object_does_not_change_the_rule_of_another():
    class Scaler:
        def __init__(self):
            self.k = 2.0
            self.scale = jax.custom_vjp(lambda x: self.k * x)
            self.scale.defvjp(lambda x: (self.k * x, None), lambda _, u: (self.k * u,))

        def __call__(self, x, p):
            return self.scale(x) - p

    first, second = Scaler(), Scaler()
    assert root(first, args=1.0) == 0.5
    first.k = 3.0
    assert jax.grad(lambda p: root(second, args=p))(1.0) == pytest.approx(1 / 2)
    assert jax.grad(lambda p: root(first, args=p))(1.0) == pytest.approx(1 / 3)


def aligned_ones(shape):
    """JAX shares a NumPy array's memory only if it is aligned."""
    raw = np.ones(64)
    return raw[-raw.ctypes.data % 64 // 8 :][: int(np.prod(shape))].reshape(shape)


@pytest.mark.parametrize("shape", [(), (8,)])
def test_a_run_keeps_the_values_that_it_started_with(shape):
    x0, argument, closed_over, upper, scale, known = (aligned_ones(shape) for _ in range(6))
    atol = aligned_ones(())
    atol *= 1e-12
    upper *= 9
    options = {"bounds": (None, upper), "row_scale": scale, "known_root": known, "history": 2}
    run = kaczjax.start(
        lambda x, a: x - a - 2 * closed_over * x0 - closed_over,
        x0,
        "abnk2",
        args=argument,
        atol=atol,
        **options,
    )
    for array in (x0, argument, closed_over, upper, scale, known):
        array[...] = 0
    atol[...] = 1e3
    sol = run.finish().solution()
    assert_allclose(sol.x, 4)
    assert sol.history.error[0] == 0


SQUARE_MINUS = {
    "plain": lambda x, c: x**2 - c,
    "NumPy scalar": lambda x, c: x**2 - np.float64(c),
    "exponent": lambda x, c: x ** (2 * c) - c**c,
    "beside a custom rule": lambda x, c: jax.nn.relu(x) ** 2 - c,
    "jit": lambda x, c: jax.jit(lambda x: x**2 - c)(x),
    "checkpoint": lambda x, c: jax.checkpoint(lambda x: x**2 - c)(x),
    "cond": lambda x, c: lax.cond(x > 0, lambda: x**2 - c, lambda: x - c),
    "scan": lambda x, c: lax.scan(lambda s, w: (s + w * x**2 - c / 2, s), 0.0, jnp.ones(2) / 2)[0],
    "while": lambda x, c: x**2 - lax.while_loop(lambda s: s < c, lambda s: s + c / 2, 0.0),
}


@pytest.mark.parametrize("name", SQUARE_MINUS)
@pytest.mark.slow
def test_a_loop_over_closed_over_floats_compiles_twice(name):
    def check(c):
        assert float(root(lambda x: SQUARE_MINUS[name](x, c), 1.0)) == pytest.approx(c**0.5)

    check(2.0)
    check(3.0)
    with recorded_compiles() as compiles:
        for c in (4.0, 2.0, 1.5, 3.0):
            check(c)
    assert compiles == []


def test_a_float_that_changes_late_compiles_nothing_more():
    root(lambda x: 2.0 * x - 1.0 + 0.0 * x)
    root(lambda x: 2.0 * x - 3.0 + 0.0 * x)
    with recorded_compiles() as compiles:
        x = root(lambda x: 4.0 * x - 3.0 + 1.0 * x)
    assert compiles == []
    assert x == pytest.approx(0.6)


@pytest.mark.slow
def test_old_compiled_code_is_freed():
    def live():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    same, x = bounded_jit(lambda tree: jax.tree.map(jnp.negative, tree)), jnp.ones(2)
    before = live()
    for number in range(CACHE_SIZE + 20):
        same({number: x})
    assert live() - before <= CACHE_SIZE


def sine_with_rules(factors):
    """Each derivative of sin is a function with a rule of its own, which its factor spoils."""

    def level(k):
        if k == len(factors):
            return lambda x: jnp.sin(x + k * np.pi / 2)
        function, slope = jax.custom_jvp(lambda x: jnp.sin(x + k * np.pi / 2)), level(k + 1)
        function.defjvp(lambda x, t: (function(*x), factors[k] * slope(*x) * t[0]))
        return function

    return level(0)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.slow
def test_an_edited_rule_that_another_calls_is_noticed(wrap):
    def derivative(factor):
        sine = sine_with_rules([1.0, factor])
        arcsine = wrap(lambda p: root(lambda x: sine(x) - p, method="newton"))
        return jax.jacfwd(jax.jacfwd(arcsine))(0.5)

    exact = 0.5 / 0.75**1.5
    assert (derivative(1.0), derivative(2.0)) == pytest.approx((exact, 2 * exact))


def program_of(F, x0=1.0, **options):
    """Solvers are compiled for this, so it shows a recompile without one."""
    return setup_of(F, x0, "newton", False, **options).system.equations.function.program


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_rules_are_followed_as_far_as_derivatives_are_taken(order):
    def program(factors):
        found = []

        def differentiated(p):
            found.append(program_of(lambda x: sine_with_rules(factors)(x) - p))
            return p**5

        for k in range(order):
            differentiated = (jax.grad, jax.jacfwd)[k % 2](differentiated)
        differentiated(0.5)
        return found[0]

    plain = program([1.0] * 5)
    for edited in range(5):
        factors = [2.0 if k == edited else 1.0 for k in range(5)]
        assert (program(factors) is plain) == (edited >= order)


def test_a_setting_of_jax_is_noticed():
    key = jax.random.key(0)
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            x = root(lambda x: x - jax.random.normal(key, (2,)), np.zeros(2))
            assert_allclose(x, jax.random.normal(key, (2,)))


@pytest.mark.usefixtures("lenient_promotion")
def test_f_that_calls_optimistix_is_not_mistaken_for_another():
    def inverse_of(function):
        solver = optimistix.Newton(1e-10, 1e-10)
        return lambda x: optimistix.root_find(lambda y, x: function(y) - x, solver, x, x).value - 1

    first = program_of(inverse_of(jnp.sinh))
    assert program_of(inverse_of(jnp.tan)) is not first


def test_a_custom_root_is_kept_until_it_is_edited():
    def with_root(power):
        def F(x):
            def iterate(f, y):
                return lax.fori_loop(0, 50, lambda _, y: y - f(y) / 4, y)

            return lax.custom_root(lambda y: y**power - x, x, iterate, lambda g, b: b / g(1.0)) - 1

        return F

    assert program_of(with_root(2)) is program_of(with_root(2)) is not program_of(with_root(3))


@pytest.mark.usefixtures("lenient_promotion")
def test_a_callback_inside_lineax_is_not_mistaken_for_another():
    def scaled_by(k):
        def apply(v):
            return jax.pure_callback(lambda: np.float64(k), jax.ShapeDtypeStruct((), float)) * v

        def F(x):
            A = lineax.FunctionLinearOperator(apply, x, lineax.positive_semidefinite_tag)
            return lineax.linear_solve(A, x, lineax.CG(1e-9, 1e-9), throw=False).value - 1

        return F

    assert program_of(scaled_by(2)) is not program_of(scaled_by(5))


def test_a_callback_is_kept_only_if_it_would_do_the_same():
    def reporting_to(seen):
        def F(x):
            jax.debug.callback(lambda value: seen.append(value), x)
            return x - 2

        return F

    first, second = [], []
    F = reporting_to(first)
    assert root(F) == root(reporting_to(second)) == 2
    jax.effects_barrier()
    assert len(first) == len(second) > 0


@pytest.mark.parametrize("wrap", [lambda F: F, jax.jit])
@pytest.mark.slow
def test_new_arrays_in_a_custom_rule_are_noticed(wrap):
    def solve(w):
        scaled = jax.custom_jvp(lambda x: w * x)
        scaled.defjvp(lambda x, t: (scaled(*x), w * t[0]))
        return jax.jvp(lambda p: root(wrap(lambda x: scaled(x) - p), np.zeros(2)), (1.0,), (1.0,))

    solve(np.array([1.0, 2.0]))
    assert_allclose(solve(np.array([4.0, 5.0])), [[0.25, 0.2]] * 2)


def test_weak_and_strong_types_share_a_solver():
    weak, *others = jnp.array(8.0), jnp.array(8.0, jnp.float64), 8.0, np.float64(8)
    root(lambda x, a: x**3 - a, 1.0, args=weak)
    with recorded_compiles() as compiles:
        roots = [root(lambda x, a: x**3 - a, 1.0, args=value) for value in others]
    assert compiles == []
    assert_allclose(roots, 2)
