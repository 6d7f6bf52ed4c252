"""Pickle what users store. Run with a released kaczjax and the oldest JAX, naming the file."""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp

import kaczjax


def squares(x, targets):
    return x**2 - targets


def with_aux(x):
    return {"a": x["u"] ** 2 - 4, "b": x["v"] - 3}, x["u"] + x["v"]


def cubic(x, p):
    return x**3 - 3 * x - p


def line(x, rows):
    return x * rows[0] - rows[1]


def main(path):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
    optimizer, x = kaczjax.compat.abnkam(theta=0.1), jnp.array([1.0, 3.0])
    _, state = optimizer.update(None, optimizer.init(x), x, residual_fn=squares, residual_args=4.0)
    kinds = [getattr(kaczjax, name) for name in kaczjax.__all__]
    stored = {
        "tree": kaczjax.solve(with_aux, {"u": 1.0, "v": 0.0}, has_aux=True),
        "history": kaczjax.solve(squares, 1.0, "abnkam", args=4.0, history=3, known_root=2.0),
        "failure": kaczjax.solve(squares, jnp.float32(1), args=jnp.float32(-1), bounds=(-5, 5)),
        "batch": jax.vmap(lambda p: kaczjax.solve(squares, 1.0, args=p))(jnp.array([4.0, -1.0])),
        "defaults": [kind() for kind in kinds if isinstance(getattr(kind, "name", None), str)],
        "options": [
            kaczjax.Auto(dense_limit=0),
            kaczjax.ABNKAm(theta=0.1, beta_max=2.0, weights="uniform", row_norms="exact"),
            kaczjax.NGRKm(alpha=0.9, beta=0.02, patience=50),
        ],
        "optax": state,
    }
    if hasattr(kaczjax, "least_squares"):  # since 3585d6e
        rows = jnp.array([1.0, jnp.nan, 3.0])
        stored |= {
            "fit": kaczjax.least_squares(lambda x: x - jnp.array([1.0, 3.0]), 0.0, covariance=True),
            "sparse": kaczjax.solve(squares, jnp.ones(200), args=4.0),
            "bad row": kaczjax.solve(squares, 1.0, "abnkam", data=rows),
            "newer options": [
                kaczjax.Auto(linear_solver="krylov"),
                kaczjax.Newton(patience=20, balance=False),
                kaczjax.LevenbergMarquardt(damping=0.1, min_gain=0.05),
                kaczjax.Spectral(patience=50),
            ],
        }
    if hasattr(kaczjax, "continuation"):  # since d0b6baf
        t = jnp.linspace(1, 2, 4096)
        noisy = t, 2 * t + jax.random.normal(jax.random.key(0), t.shape) / 100
        robust = {"row_scale": jnp.isfinite(rows), "loss": "huber", "loss_scale": 9.0}
        stored |= {
            "branch": kaczjax.continuation(cubic, -3.0, (-5, 5), max_points=150),
            "no branch": kaczjax.continuation(squares, 1.0, (-1, 1), max_points=2),
            "comparison": kaczjax.compare(squares, 1.0, ["abnkam", "auto"], args=4.0, history=3),
            "fixed point": kaczjax.fixed_point(jnp.cos, 1.0),
            "robust fit": kaczjax.least_squares(lambda x: x - rows, 0.0, covariance=True, **robust),
            "noise": kaczjax.solve(line, 0.0, "abnkam", data=noisy, noise_level="auto"),
            "scipy": kaczjax.compat.root(squares, [1.0], args=(4.0,)),
            "others": [kaczjax.Status.STALLED, kaczjax.SolveError("No root")],
        }
    Path(path).write_bytes(pickle.dumps(stored, protocol=4))


if __name__ == "__main__":
    main(sys.argv[1])
