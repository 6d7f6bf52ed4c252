"""A program that passes at commit 3e10db8, and so must pass for good. Never edit it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import compat, problems

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)


def F(x, b):
    return x**3 + x - b


x0, b, root = jnp.array([0.5, 3.0]), jnp.array([2.0, 10.0]), [1, 2]

calls = []
sol = kaczjax.solve(
    lambda x, b: (F(x, b), x.sum()),
    x0,
    method=kaczjax.Auto(dense_limit=0),
    args=(b,),
    has_aux=True,
    atol=1e-10,
    rtol=0,
    max_steps=100,
    max_passes=10_000,
    bounds=(0, None),
    row_scale="auto",
    preconditioner=lambda x, r, b: r / (3 * x**2 + 1),
    history=20,
    known_root=jnp.array(root, float),
    callback=lambda step, norm: calls.append(step),
    callback_every=2,
    derivative_rtol=1e-9,
    derivative_max_passes=1000,
)
sol.raise_if_failed()
assert (sol.status, sol.stage, sol.stage_name) == (kaczjax.Status.CONVERGED, 0, "newton")
assert sol.success and sol.passes > sol.steps and sol.residual_norm <= 1e-10 and sol.message
assert calls == list(range(2, int(sol.steps) + 1, 2))
assert_allclose([*sol.x, sol.aux, *sol.residual], [*root, 3, 0, 0], atol=1e-9)
assert isinstance(sol.history, kaczjax.History)
assert_allclose(sol.history.error[0], 1.25**0.5)

for method in (
    kaczjax.ABNKAm(theta=0.2, beta_max=1.0, delta_tol=1e-12, weights="uniform", row_norms=2),
    kaczjax.ABNKAm(fallback=False),
    kaczjax.ABNK2(select=lambda residual, x, step, key: residual != 0),
    kaczjax.ABNKm(alpha=0.9, beta=0.1, row_norms="exact"),
    kaczjax.MRBNK(inner_rtol=1e-6),
    kaczjax.NGRKm(alpha=0.9, beta=0.02, patience=500),
    "RB_CNK",
):
    sol = kaczjax.solve(F, x0, method, args=b, atol=1e-9, key=jax.random.key(1))
    assert_allclose(sol.x, root)

slopes = jax.jit(jax.grad(lambda b: kaczjax.solve(F, x0, args=b, atol=1e-12).x.sum()))(b)
assert_allclose(slopes, [1 / 4, 1 / 13])

run = kaczjax.start(F, x0, "abnkam", args=b, theta=0.1, atol=1e-9, max_steps=2).step()
assert run.steps == 1 and not run.done and run.x.shape == (2,)
assert run.finish().solution().status == kaczjax.Status.MAX_STEPS
assert run.finish(max_steps=1000, max_passes=10_000).solution().success

sol = kaczjax.solve(F, x0, args=b, noise_level=0.1, noise_factor=1.5, project=jnp.abs)
assert (sol.status, sol.stage_name) == (kaczjax.Status.NOISE_LEVEL_REACHED, "truncated")
sol = kaczjax.solve(lambda x: (x - 1, x - 3), 0.0, atol=1e-9)
assert (sol.status, sol.stage_name) == (kaczjax.Status.STATIONARY, "least-squares")
try:
    sol.raise_if_failed()
except kaczjax.SolveError:
    assert_allclose(sol.x, 2)
else:
    raise AssertionError("A failure must raise.")

system = problems.PAPER["modified_rosenbrock"](1000)
table = kaczjax.compare(system.F, system.x0, ["abnkam", "abnk2"], repeats=1, atol=1e-6, rtol=1e-8)
entry = table["abnkam"]
assert entry.solution.steps == 9 and not entry.timed_out
assert min(entry.seconds, table.speedup("abnk2")) > 0 and entry.compile_seconds >= 0

assert_allclose(compat.root(F, np.ones(2), args=(b,)).x, root)
optimizer = compat.abnkam(theta=0.1)
updates, _ = optimizer.update(None, optimizer.init(x0), x0, residual_fn=lambda x: F(x, b))
assert updates[1] < 0
