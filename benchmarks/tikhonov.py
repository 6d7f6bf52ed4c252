"""The oracle for noisy problems, which the tests use too."""

import jax
import numpy as np


def error(x, system):
    return np.linalg.norm(x - system.root) / np.linalg.norm(system.root)


def best_tikhonov_error(system):
    """Minimise |F|^2 + w |x|^2 by Gauss-Newton, and pick w knowing the truth."""
    F, jacobian = jax.jit(system.F), jax.jit(jax.jacfwd(system.F))
    x, errors = system.x0, []
    for weight in np.logspace(1, -5, 25):
        for _ in range(4):
            J = np.asarray(jacobian(x))
            x = x - np.linalg.solve(J.T @ J + weight * np.eye(x.size), J.T @ F(x) + weight * x)
        errors.append(error(x, system))
    return min(errors)
