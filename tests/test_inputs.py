"""Input as people type it, and the errors for input that cannot work."""

import functools
import math
from importlib.metadata import version
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quiet_solve
from numpy.testing import assert_allclose

import kaczjax


class Pair(NamedTuple):
    a: object
    b: object


def cubes(x):
    return jax.tree.map(lambda leaf: leaf**3 - 8, x)


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (1, np.float64(2)),
        (1.0, np.float64(2)),
        (np.float32(1), np.float32(2)),
        (np.float16(1), np.float32(2)),
        ([1, 3.0], np.full(2, 2.0)),
        ((1, 3), np.full(2, 2.0)),
        (np.array([1, 3]), np.full(2, 2.0)),
        (jnp.array([1, 3]), np.full(2, 2.0)),
        ([[1, 3], [4, 5]], np.full((2, 2), 2.0)),
        (np.ones((2, 2)), np.full((2, 2), 2.0)),
        ({"a": 1, "b": [1, 3]}, {"a": np.float64(2), "b": np.full(2, 2.0)}),
        (Pair(1, np.ones(2, np.float32)), Pair(np.float64(2), np.full(2, 2, np.float32))),
        (Pair(np.ones(0), 1), Pair(np.ones(0), np.float64(2))),
    ],
)
def test_forms_of_x0(x0, expected):
    x = kaczjax.solve(cubes, x0).x
    assert jax.tree.structure(x) == jax.tree.structure(expected)
    for leaf, wanted in zip(jax.tree.leaves(x), jax.tree.leaves(expected), strict=True):
        assert_allclose(np.asarray(leaf), wanted, rtol=1e-6, strict=True)


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        tuple,
        lambda f: {"first": f[0], "rest": f[1:]},
        lambda f: f.astype(jnp.float32),
        lambda f: f.astype(complex) * (1 + 2j),
        lambda f: [*f, 0],
        lambda f: f[:, None],
    ],
)
def test_forms_of_the_residual(wrap):
    sol = kaczjax.solve(lambda x: wrap(x**3 - 8), [1, 3])
    assert_allclose(sol.x, np.full(2, 2.0), rtol=1e-6, strict=True)
    assert jax.tree.structure(sol.residual) == jax.tree.structure(wrap(sol.x))


def test_float32_unknowns_with_a_float64_residual():
    sol = kaczjax.solve(lambda x: x.astype(float) ** 2 - 2, np.ones(2, np.float32))
    assert_allclose(sol.x, np.full(2, 2**0.5, np.float32), rtol=2e-7, strict=True)


class Unhashable:
    __hash__ = None

    def __call__(self, x):
        return x**3 - 8


class Model:
    target = 8

    def residual(self, x):
        return x**3 - self.target


@pytest.mark.parametrize(
    "F",
    [
        lambda x: x**3 - 8,
        functools.partial(lambda target, x: x**3 - target, 8),
        Model().residual,
        Unhashable(),
        jax.jit(cubes),
    ],
)
def test_forms_of_f(F):
    assert_allclose(kaczjax.solve(F, [1, 3]).x, 2)


def test_args_of_any_kind():
    def F(x, name, nothing, function, size, options, factor, table):
        assert (name, nothing) == ("cube", None)
        power = 3 if factor > 0 else 2  # needs the value
        return function(x**power) - options["target"] * jnp.ones(size) * np.mean(table)

    args = ("cube", None, jnp.abs, 2, {"target": 8.0}, 0.5, np.ones(3))
    assert_allclose(kaczjax.solve(F, [1, 3], args=args).x, 2)


@pytest.mark.parametrize("args", [[2.0, 4.0], np.array([2.0, 4.0]), Pair(2.0, 4.0)])
def test_anything_but_a_tuple_is_one_argument(args):
    assert kaczjax.solve(lambda x, p: x**3 - p[0] * p[1], 1, args=args).x == pytest.approx(2)


def test_aux_belongs_to_the_returned_point():
    def F(x):
        return x**2 + 1, {"double": 2 * x, "label": "text"}

    sol = quiet_solve(F, 3.0, "abnkam", has_aux=True, max_steps=4)
    assert sol.aux == {"double": 2 * sol.x, "label": "text"}
    assert sol.residual == pytest.approx(sol.x**2 + 1) == sol.residual_norm


def branches(x):
    return x - 1 if x > 0 else x


@pytest.mark.parametrize(
    ("F", "x0", "cause"),
    [
        (lambda x: np.sin(x), 1, "jax.numpy in place of numpy"),
        (lambda x: math.sin(x), 1, "math module"),
        (branches, 1, "branches in Python"),
        (lambda x: None, 1, "returned None"),
        (lambda x: x == 1, 1, "booleans"),
        (lambda x: (x, "note"), 1, "has_aux"),
        (lambda x: jnp.zeros(0), 1, "no equations"),
        (cubes, [], "x0 is empty"),
        (cubes, np.zeros(0), "x0 is empty"),
        (cubes, None, "x0 is empty"),
        (cubes, "1", "x0 must hold numbers"),
        (3, 1, "F must be a function"),
        (lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), 1, "cannot differentiate"),
    ],
)
def test_bad_f_or_x0(F, x0, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        kaczjax.solve(F, x0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "abnkan"}, "Did you mean 'abnkam'.*Known: auto"),
        ({"method": 3}, "method must be a name"),
        ({"method": "abnkam", "thetta": 1}, "Did you mean 'theta'.*beta_max"),
        ({"theta": 0.5}, "option of abnkam"),
        ({"method": "abnkam", "theta": 0}, r"theta must be in \(0, 1\]"),
        ({"method": kaczjax.ABNKAm(), "theta": 1.5}, "theta must be in"),
        ({"method": "abnkam", "theta": math.nan}, "theta must be in"),
        ({"method": "abnkam", "theta": "big"}, "theta must be a real number"),
        ({"method": "abnkam", "theta": 0.1, "select": lambda *_: True}, "theta has no effect"),
        ({"method": "abnkam", "select": lambda f, *_: f}, "boolean mask"),
        ({"method": "abnkam", "row_norms": "exact"}, "row_norms has no effect"),
        ({"method": "abnkam", "weights": "equal"}, "weights must be"),
        ({"method": "abnkam", "preconditioner": lambda x, r: r}, "cannot use a preconditioner"),
        ({"method": "ngrkm", "beta": 1}, "beta must be"),
        ({"atol": -1}, "atol must be finite and not negative"),
        ({"rtol": math.inf}, "rtol must be finite"),
        ({"max_steps": -1}, "max_steps must be a whole number"),
        ({"max_passes": 0}, "max_passes must be a whole number"),
        ({"history": 1.5}, "history must be a whole number"),
        ({"known_root": [2, 2]}, "history=N"),
        ({"has_aux": True}, "must return a pair"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": ([0, 2], [1, 1])}, "crossed"),
        ({"bounds": 0}, "pair"),
        ({"bounds": ([0, 0, 0], None)}, "lower bound must be a scalar or a pytree"),
        ({"bounds": (0, 1), "project": abs}, "not both"),
        ({"project": lambda x: x[:1]}, "shapes of x0"),
        ({"row_scale": [1, 0]}, "positive"),
        ({"row_scale": "yes"}, "row_scale must be"),
        ({"preconditioner": lambda x, r: r[:1]}, "shapes of x0"),
        ({"noise_level": -1}, "noise_level must be"),
        ({"noise_level": 1, "noise_factor": 0.5}, "at least 1"),
        ({"noise_factor": 2}, "without noise_level"),
        ({"key": 0}, "random key"),
        ({"callback": 1}, "callback must be a function"),
        ({"method": "hybr"}, "'auto'.*Known"),
        ({"method": "lm"}, "'levenberg-marquardt'.*Known"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        kaczjax.solve(cubes, [1, 3], **options)


ENTRIES = [kaczjax.solve, kaczjax.least_squares, kaczjax.start]


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("tol", "'atol'"),
        ("maxiter", "called 'max_steps'"),
        ("max_nfev", "called 'max_passes'"),
        ("jac", "JAX supplies the derivatives"),
        ("xtol", "until x holds still"),
        ("sigma", "row_scale=1 / sigma"),
        ("max_step", "Did you mean 'max_steps'"),
        ("bound", "Did you mean 'bounds'"),
    ],
)
def test_a_foreign_argument_is_told_ours(entry, name, advice):
    with pytest.raises(TypeError, match=f"'{name}'.*{advice}.*Known"):
        entry(cubes, [1, 3], **{name: 1})


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: kaczjax.solve(fun=cubes, x0=1), "called 'F'"),
        (lambda: kaczjax.solve(cubes, 1, covariance=True), "least_squares"),
        (lambda: kaczjax.compare(cubes, 1, ["auto"], maxiter=3), "called 'max_steps'"),
        (lambda: kaczjax.jacobian_pattern(cubes, y0=1), "called 'x0'"),
        (lambda: kaczjax.ABNKAm(teta=0.1), "Did you mean 'theta'"),
        (lambda: kaczjax.compat.abnkam(learning_rate=0.1), "optax.scale"),
    ],
)
def test_every_entry_names_the_right_argument(call, advice):
    with pytest.raises(TypeError, match=advice):
        call()


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"history": 10**9}, "50,000,000"),
        ({"history": 10**10}, "50,000,000"),
        ({"dense_limit": 10**6}, "268,435,456"),
        ({"linear_solver": "dense"}, "268,435,456"),
    ],
)
def test_an_option_that_would_exhaust_memory_is_refused(entry, options, limit):
    with pytest.raises(ValueError, match=limit):
        entry(cubes, np.ones(100_000), **options)


def test_the_version():
    assert kaczjax.__version__ == version("kaczjax")


@pytest.mark.parametrize("name", ["RB-CNK", "rb_cnk", "rbcnk", kaczjax.RBCNK(), kaczjax.RBCNK])
def test_spellings_of_a_method(name):
    assert "method=rb-cnk" in repr(kaczjax.solve(cubes, [1, 3], name))


@pytest.mark.slow
def test_float64_start_in_32_bit_mode():
    with jax.enable_x64(False):
        assert kaczjax.solve(lambda x: x**2 - 2, np.ones(2)).x.dtype == np.float32
        with pytest.warns(kaczjax.ConvergenceWarning, match="jax_enable_x64"):
            sol = kaczjax.solve(lambda x: x**2 - 2, np.ones(2), atol=1e-12)
    assert_allclose(sol.x, 2**0.5, rtol=2e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_any_cuts_of_x_and_of_the_residual_pair_up_in_order(seed):
    """Small leaves are joined, large ones are not, and the two sides need not agree."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 3, 40, 2500], 8)
    x_cuts, f_cuts = (np.cumsum(rng.permutation(sizes))[:-1] for _ in range(2))
    root = rng.normal(size=sizes.sum())

    def F(pieces):
        return jnp.split(jnp.concatenate(pieces) - root, f_cuts)

    # The second spectral step is -f, which reaches the root only if row i meets unknown i.
    x0 = np.split(root + rng.normal(size=root.size), x_cuts)
    sol = kaczjax.solve(F, x0, "spectral", atol=1e-12, max_steps=2)
    assert [piece.shape for piece in sol.x] == [piece.shape for piece in x0]
    assert_allclose(np.concatenate(sol.x), root, atol=1e-12)
