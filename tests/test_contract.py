"""What every registered method must do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow_after
from numpy.testing import assert_allclose

import kaczjax
from kaczjax.methods import METHODS

COUPLING = np.array([[2.0, 0.5], [-0.3, 1.5]])
ERROR = {np.float32: 1e-4, np.float64: 1e-8}


def equations(x, p):
    u, v = x["u"], x["v"]
    return (COUPLING.astype(p.dtype) @ u - p, v + v**3 / 10 - u.sum()), 2 * v


def solve(F, method, p, **options):
    x0 = {"u": jnp.zeros(2, p.dtype), "v": jnp.zeros((), p.dtype)}
    return kaczjax.solve(F, x0, method, args=p, has_aux=True, history=2, **options)


def assert_right(sol, p):
    assert sol.success.all()
    assert sol.history.residual_norm.shape == (*p.shape[:-1], 2)
    chex.assert_type([sol.residual_norm, *jax.tree.leaves(sol.x)], p.dtype)
    u, v = np.linalg.solve(COUPLING, p.T).T, np.asarray(sol.x["v"])
    assert_allclose(sol.x["u"], u, atol=ERROR[p.dtype.type])
    assert_allclose(v + v**3 / 10, u.sum(axis=-1), atol=ERROR[p.dtype.type])


def gradient_and_solution(method):
    def loss(p):
        sol = solve(equations, method, p)
        return sol.aux, sol

    return jax.grad(loss, has_aux=True)


def assert_right_gradient(gradient, sol, p):
    assert_right(sol, p)
    assert gradient.dtype == p.dtype
    slope = 2 / (1 + 0.3 * np.asarray(sol.x["v"]) ** 2)
    expected = np.multiply.outer(slope, np.linalg.inv(COUPLING).sum(axis=0))
    assert_allclose(gradient, expected, atol=ERROR[p.dtype.type])


@pytest.mark.parametrize("method", slow_after(2, list(METHODS)))
def test_the_default_rule_grad_and_pytrees(method):
    p = np.array([1.0, 2.0])
    assert_right_gradient(*gradient_and_solution(method)(p), p)


@pytest.mark.parametrize("method", slow_after(5, list(METHODS)))
def test_jit_vmap_and_float32(method):
    chex.clear_trace_counter()
    F, p = chex.assert_max_traces(equations, n=1), np.array([[1, 2], [-1, 0.5]], np.float32)
    batched = jax.jit(jax.vmap(lambda p: solve(F, method, p, atol=ERROR[np.float32] / 10)))
    with jax.checking_leaks():
        batched(p + 1)
        assert_right(batched(p), p)


@pytest.mark.parametrize("method", ["auto", "abnkam", "mrbnk", "spectral"])
@pytest.mark.slow
def test_the_gradient_of_a_batch_under_jit(method):
    """One method of each kind of loop. The default rule and derivatives know no more of them."""
    p = np.array([[1, 2], [-1, 0.5]], np.float32)
    with jax.checking_leaks():
        assert_right_gradient(*jax.jit(jax.vmap(gradient_and_solution(method)))(p), p)
