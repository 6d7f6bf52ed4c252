"""Data as users hold them, and the arguments that they know from other libraries."""

import array
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import kaczjax

X, Y, ANSWER = np.arange(4.0), np.array([1.0, 3, 4, 8]), [0.7, 2.2]
HOLDERS = [
    pd.Series,
    lambda v: pd.Series(v, index=np.arange(len(v))[::-1], dtype="Float64"),
    lambda v: v.astype(">f8"),
    lambda v: array.array("d", v),
]


def line(p, x, y):
    return p[0] + p[1] * x - y


def on_rows(p, rows):
    return line(p, *rows)


@pytest.mark.parametrize("hold", HOLDERS)
def test_whatever_numpy_reads_is_an_array(hold):
    start, x, y = hold(np.ones(2)), hold(X), hold(Y)
    assert_allclose(kaczjax.least_squares(line, start, args=(x, y)).x, ANSWER)
    options = {"row_scale": hold(np.ones(4)), "bounds": (hold(np.zeros(2)), None)}
    assert_allclose(kaczjax.least_squares(on_rows, start, data=(x, y), **options).x, ANSWER)
    assert_allclose(kaczjax.solve(line, start, args=(hold(X[:2]), hold(Y[:2]))).x, [1, 2])


@pytest.mark.slow
def test_a_table_is_an_array_unless_f_wants_its_columns_by_name():
    table = pd.DataFrame({"x": X, "y": Y})
    for F in (lambda p, t: line(p, *t.T), lambda p, t: line(p, t["x"].to_numpy(), t.y.to_numpy())):
        assert_allclose(kaczjax.least_squares(F, np.ones(2), args=table).x, ANSWER)
    with pytest.raises(TypeError, match="DataFrame, which it reads as object"):
        kaczjax.least_squares(on_rows, np.ones(2), data=table.assign(name="a"))


@pytest.mark.slow
def test_a_memmap_in_the_other_byte_order(tmp_path):
    np.save(tmp_path / "rows.npy", np.tile(np.c_[X, Y], (500, 1)).astype(">f8"))
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    for way in ("data", "args"):
        sol = kaczjax.least_squares(lambda p, rows: line(p, *rows.T), np.ones(2), **{way: rows})
        assert_allclose(sol.x, ANSWER)


@pytest.mark.parametrize("way", ["args", "data"])
@pytest.mark.slow
def test_a_masked_array_is_refused_with_advice_that_works(way):
    y = np.ma.masked_greater(Y, 5)
    F = line if way == "args" else on_rows
    with pytest.raises(TypeError, match="masked") as error:
        kaczjax.least_squares(F, np.ones(2), **{way: (X, y)})
    filled, weights = re.search(r"pass (\S+), and .* row_scale=(\S+)\.$", str(error.value)).groups()
    filled, weights = (eval(code, {"np": np, "array": y}) for code in (filled, weights))
    sol = kaczjax.least_squares(F, np.ones(2), row_scale=weights, **{way: (X, filled)})
    assert_allclose(sol.x, [7 / 6, 1.5])


@pytest.mark.parametrize("count", [np.uint32(1), jnp.uint32(1), np.ones(1, np.uint32)])
@pytest.mark.slow
def test_a_count_is_fitted_while_a_key_and_its_counter_are_not(count, lenient_promotion):
    def F(p):
        noise = jax.random.normal(jax.random.fold_in(p["key"], p["counter"]), (4,))
        return p["a"] + p["b"] * X - Y + 0 * noise

    start = {"a": count, "b": 1.0, "key": jax.random.PRNGKey(0), "counter": jnp.uint32(3)}
    x = kaczjax.least_squares(F, start).x
    assert_allclose([np.squeeze(x["a"]), x["b"]], ANSWER)
    assert x["key"].dtype == x["counter"].dtype == np.uint32


@pytest.mark.slow
def test_32_bit_mode_warns_if_it_merges_values():
    def F(p, t, y):
        return line(p, (t - t[0]).astype(p.dtype), y)

    noise = np.random.default_rng(0).normal(size=(2, 100_000))
    with jax.enable_x64(False):
        for t in (1e8 + 5 * X, 2**32 * np.arange(1, 5) + [0, 5, 10, 15]):
            with pytest.warns(RuntimeWarning, match=r"32-bit mode.*args\[0\]"):
                kaczjax.least_squares(F, np.ones(2), args=(t, Y))
        assert_allclose(kaczjax.least_squares(F, np.ones(2), args=(5 * X, Y)).x, [0.7, 0.44], 1e-5)
        kaczjax.start(lambda p, rows: p - rows[:, 0], 0.0, args=np.tanh(30 * noise))


SIGMA = np.array([0.1, 0.2, 0.1, 0.4])


def follow(name, value, choice=0):
    """The options that the error for this foreign argument spells out."""
    with pytest.raises(TypeError) as error:
        kaczjax.least_squares(line, np.ones(2), **{name: value})
    advice = str(error.value).partition("Known:")[0]
    if renamed := re.search(r"called '(\w+)'", advice):
        return {renamed[1]: value}
    ours, code = re.findall(r"(\w+)=(1 / \w+|\(.*?\)|[\w.]+\(\w+\)|\"\w+\"|\w+)", advice)[choice]
    return {ours: eval(code, {"np": np, name: value, "y": value})}


@pytest.mark.slow
def test_following_the_advice_gives_the_other_librarys_numbers():
    def run(y=Y, **options):
        return kaczjax.least_squares(line, np.ones(2), args=(X, y), **options)

    for is_absolute in (True, False):
        sol = run(
            **follow("sigma", SIGMA), **follow("absolute_sigma", is_absolute, 1 - is_absolute)
        )
        x, matrix = scipy.optimize.curve_fit(
            lambda x, a, b: a + b * x, X, Y, sigma=SIGMA, absolute_sigma=is_absolute
        )
        assert_allclose(sol.x, x, rtol=1e-7)
        assert_allclose(sol.covariance, matrix, rtol=1e-6)
        assert follow("scale_covar", not is_absolute, 1 - is_absolute) == follow(
            "absolute_sigma", is_absolute, 1 - is_absolute
        )
    assert_allclose(run(**follow("weights", 1 / SIGMA)).x, x, rtol=1e-7)
    assert_allclose(run(**follow("weights", SIGMA**-2, 1)).x, x, rtol=1e-7)
    missing = np.append(Y[:3], np.nan)
    assert_allclose(run(missing, **follow("nan_policy", missing)).x, [7 / 6, 1.5])
    peer = scipy.optimize.least_squares(line, ANSWER, args=(X, Y), loss="huber", f_scale=0.3)
    assert_allclose(run(loss="huber", **follow("f_scale", 0.3)).x, peer.x, rtol=1e-4)
