"""A program that passes at commit 3585d6e, and so must pass for good. Never edit it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status, compat, problems

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)


def F(x, b):
    return x**3 + x - b


x0, b, root = jnp.array([0.5, 3.0]), jnp.array([2.0, 10.0]), [1, 2]

for method in (
    kaczjax.Newton(linear_solver="dense", dense_limit=5, max_growth=9.0, patience=9, balance=False),
    kaczjax.LevenbergMarquardt(
        linear_solver="krylov", damping=0.5, max_growth=2.0, balance=True, patience=9, min_gain=0.1
    ),
    kaczjax.Spectral(patience=50),
):
    assert_allclose(kaczjax.solve(F, x0, method, args=b, atol=1e-10).x, root)

system = problems.SCALABLE["troesch"](300)
sol = kaczjax.solve(system.F, system.x0, "newton", linear_solver="sparse", atol=1e-9)
assert sol.success and "linear_solver=tridiagonal" in repr(sol)
assert kaczjax.jacobian_pattern(system.F, system.x0).nnz == 898

t = np.linspace(1, 2, 1000)
sol = kaczjax.solve(
    lambda x, t: t * (x**3 - 8), 1.0, "abnkam", data=t, batch_size=16, atol=1e-8
).raise_if_failed()
assert_allclose(sol.x, 2)

fit = kaczjax.least_squares(
    lambda x, y: (x - y, 2 * x),
    0.0,
    args=jnp.array([1.0, 3.0]),
    has_aux=True,
    bounds=(-9, 9),
    row_scale=2.0,
    covariance=True,
    linear_solver="dense",
    dense_limit=10,
    max_steps=100,
    max_passes=10_000,
    history=5,
    derivative_rtol=1e-9,
    derivative_max_passes=1000,
)
assert fit.status == Status.CONVERGED and (Status.PLATEAU, Status.DIVERGED) == (7, 8)
assert_allclose([fit.x, fit.aux, fit.covariance[0, 0], fit.residual_norm], [2, 4, 1, 2**0.5])

result = compat.root(F, [0.5, 3.0], args=(b,), tol=1e-6, options={"maxfev": 1000})
assert_allclose(result.x, root)
assert isinstance(kaczjax.__version__, str)
