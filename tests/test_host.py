"""Calls to the host work under JAX's settings and in any thread, and keep no state that shows."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_python
from numpy.testing import assert_allclose, assert_array_equal

import kaczjax
from kaczjax._callbacks import call_host

OUTSIDE_THE_MAIN_THREAD = """
import threading
import jax, jax.numpy as jnp, numpy as np, kaczjax

def solve():
    threading.main_thread().join()
    with jax.enable_x64(True):
        grid = kaczjax.problems.power_flow(400)
        sol = kaczjax.solve(grid.F, grid.x0, "newton", linear_solver="sparse", atol=1e-10)
        assert "sparse LU" in repr(sol) and abs(sol.x - grid.root).max() < 1e-9
        A = np.random.default_rng(0).normal(size=(300_000, 4))
        F = lambda x, rows: rows[0] @ x - rows[1]
        sol = kaczjax.solve(F, np.zeros(4), "abnkam", data=(A, A.sum(1) / 3), atol=1e-9)
        assert abs(sol.x - 1 / 3).max() < 1e-11
    print("solved")

threading.Thread(target=solve).start()
"""


@pytest.mark.slow
def test_a_thread_with_its_own_precision_may_outlive_the_main_one():
    assert "solved" in run_python("-c", OUTSIDE_THE_MAIN_THREAD)


@pytest.mark.parametrize("dtype", [bool, np.int64, np.float32, float, np.complex64, complex])
def test_every_bit_reaches_the_host_and_comes_back(dtype):
    expected = (np.arange(6).reshape(2, 3).T * 1e12 / 7).astype(dtype)
    expected = expected * dtype(1 + 2j) if expected.dtype.kind == "c" else expected

    def on_host(third, count):
        return (expected if third == 1 / 3 and count == 2**40 else np.zeros_like(expected),)

    kinds = (jax.ShapeDtypeStruct(expected.shape, expected.dtype),)
    assert_array_equal(call_host(on_host, kinds, 1 / 3, 2**40, vmap_method=None)[0], expected)


def test_a_step_by_old_factors_does_not_depend_on_what_ran_before():
    grid = kaczjax.problems.power_flow(400)
    runs = [kaczjax.start(grid.F, grid.x0, "newton", linear_solver="sparse", atol=1e-10)]
    while not runs[-1].done:
        runs.append(runs[-1].step())
    assert len(runs) > 3
    for before, after in reversed(list(itertools.pairwise(runs))):
        assert_array_equal(before.step().x, after.x)


def test_a_solve_is_allowed_its_own_transfers():
    x0 = jnp.ones(2)
    with jax.transfer_guard("disallow"):
        sol = kaczjax.solve(lambda x: x**3 - 8, x0, "newton")
        run = kaczjax.start(lambda x: x**3 - 8, x0, "newton").step()
        seen = run.done, run.steps, run.x, run.finish().solution().x, sol.message
    assert_allclose([sol.x, seen[3]], 2)
    assert seen[:2] == (False, 1)
