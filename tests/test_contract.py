"""What every registered method must do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaczjax
from kaczjax.methods import METHODS

COUPLING = np.array([[2.0, 0.5], [-0.3, 1.5]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", METHODS)
def test_jit_vmap_grad_and_pytrees(method, dtype):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def F(x, p):
        u, v = x["u"], x["v"]
        return (COUPLING.astype(dtype) @ u - p, v + v**3 / 10 - u.sum()), 2 * v

    def loss(p):
        x0 = {"u": jnp.zeros(2, dtype), "v": jnp.zeros((), dtype)}
        sol = kaczjax.solve(F, x0, method, args=p, has_aux=True, history=2)
        return sol.aux, sol

    batched = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
    parameters = np.array([[1, 2], [-1, 0.5]], dtype)
    with jax.checking_leaks():
        batched(parameters + 1)
        gradient, sol = batched(parameters)

    assert sol.success.all()
    assert sol.history.residual_norm.shape == (2, 2)
    chex.assert_type([gradient, sol.residual_norm, *jax.tree.leaves(sol.x)], dtype)
    tolerance = 1e-4 if dtype is np.float32 else 1e-8
    u, v = np.linalg.solve(COUPLING, parameters.T).T, np.asarray(sol.x["v"])
    assert_allclose(sol.x["u"], u, atol=tolerance)
    assert_allclose(v + v**3 / 10, u.sum(axis=1), atol=tolerance)
    expected = np.outer(2 / (1 + 0.3 * v**2), np.linalg.inv(COUPLING).sum(axis=0))
    assert_allclose(gradient, expected, atol=tolerance)
