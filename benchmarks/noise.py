"""The error on the deblurring problem, beside Tikhonov regularisation with the best weight."""

import jax
import numpy as np
from common import parser, table

import kaczjax


def tikhonov_solutions(system):
    """Minimisers of |F|^2 + w |x|^2 for falling w, by Gauss-Newton."""
    F, jacobian, x = jax.jit(system.F), jax.jit(jax.jacfwd(system.F)), system.x0
    for weight in np.logspace(1, -5, 25):
        for _ in range(4):
            J = np.asarray(jacobian(x))
            x = x - np.linalg.solve(J.T @ J + weight * np.eye(x.size), J.T @ F(x) + weight * x)
        yield x


def errors(noise):
    system = kaczjax.problems.deblurring(noise)

    def error(x):
        return np.linalg.norm(x - system.root) / np.linalg.norm(system.root)

    cells = [f"{100 * noise:g} %"]
    for method in ("auto", "abnkam"):
        run = kaczjax.start(system.F, system.x0, method, noise_level=system.noise_level)
        sol = run.finish().solution()
        cells.append(f"{error(sol.x):.2g}" + ("" if sol.success else " (fails)"))
    return [*cells, f"{min(map(error, tikhonov_solutions(system))):.2g}"]


if __name__ == "__main__":
    levels = (0.1,) if parser(__doc__).parse_args().quick else (0.1, 0.01, 0.001)
    print(table(["Noise", "`auto`", "`abnkam`", "Best Tikhonov"], map(errors, levels)))
