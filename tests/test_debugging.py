"""JAX's debugging modes let a healthy solve alone."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import kaczjax

MODES = {
    "nans": [jax.debug_nans],
    "infs": [jax.debug_infs],
    "nans without jit": [jax.debug_nans, jax.disable_jit],
}


@pytest.fixture(params=MODES)
def debugging(request):
    with contextlib.ExitStack() as stack:
        for mode in MODES[request.param]:
            stack.enter_context(mode(True))
        yield


def logarithm(x, p):
    return jnp.log(x / p)  # the first step from 10 leaves the domain


@pytest.mark.usefixtures("debugging")
@pytest.mark.parametrize("entry", [kaczjax.solve, kaczjax.least_squares])
@pytest.mark.slow
def test_a_history(entry):
    sol = entry(logarithm, 10.0, args=1.0, history=50)
    assert sol.x == pytest.approx(1)
    norms = np.asarray(sol.history.residual_norm)
    assert norms[0] == pytest.approx(np.log(10))
    assert np.isnan(norms[-1])
    assert "CONVERGED" in repr(sol)


@pytest.mark.usefixtures("debugging")
@pytest.mark.slow
def test_stepping_and_a_derivative():
    def root(p):
        run = kaczjax.start(logarithm, 10.0, "abnkam", args=p, atol=1e-12, history=50)
        return run.step().finish().solution().x

    assert_allclose(jax.value_and_grad(root)(2.0), (2, 1))


@pytest.mark.usefixtures("lenient_promotion")
def test_inside_optimistix_without_jit():
    solver = kaczjax.compat.optimistix_solver("abnkam", atol=1e-12)
    with jax.debug_nans(True), jax.disable_jit():
        assert optx.root_find(lambda y, p: y**2 - p, solver, 1.0, 4.0).value == pytest.approx(2)


@pytest.mark.parametrize("history", [0, 50])
def test_inside_jit(history):
    with jax.debug_nans(True):
        options = {"atol": 1e-12, "history": history}
        sol = jax.jit(lambda p: kaczjax.solve(logarithm, 10.0, "abnkam", args=p, **options))(2.0)
    assert sol.x == pytest.approx(2)


def test_a_nan_that_reaches_the_answer_is_still_reported():
    with (
        jax.debug_nans(True),
        pytest.warns(kaczjax.ConvergenceWarning),
        pytest.raises(FloatingPointError, match="F\\(x0\\)"),
    ):
        kaczjax.solve(logarithm, -1.0, args=1.0, history=50)
