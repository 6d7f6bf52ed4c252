"""The error on the deblurring problem, beside Tikhonov regularisation with the best weight."""

from common import parser, table
from tikhonov import best_tikhonov_error, error

import kaczjax


def errors(noise):
    system = kaczjax.problems.deblurring(noise)
    cells = [f"{100 * noise:g} %"]
    for method in ("auto", "abnkam"):
        run = kaczjax.start(system.F, system.x0, method, noise_level=system.noise_level)
        sol = run.finish().solution()
        cells.append(f"{error(sol.x, system):.2g}" + ("" if sol.success else " (fails)"))
    return [*cells, f"{best_tikhonov_error(system):.2g}"]


if __name__ == "__main__":
    levels = (0.1,) if parser(__doc__).parse_args().quick else (0.1, 0.01, 0.001)
    print(table(["Noise", "`auto`", "`abnkam`", "Best Tikhonov"], map(errors, levels)))
