"""Fits to very many rows, with no options, beside Gauss-Newton in NumPy with an analytic Jacobian.

Pass `--flights FILE` for real rows. Without it, rows of the same kind are made up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import best_times, machine, parser, table, timed

import kaczjax


class Case(NamedTuple):
    name: str
    A: np.ndarray
    y: np.ndarray
    model: Callable  # (A x, y, the array library) -> the residual, and its slope


def saturating(m, n):
    """tanh(A x) with noise, where A has the condition number 100."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = rng.normal(size=(m, n)) @ (np.logspace(0, -2, n)[:, None] * rotation / n**0.5)
    y = np.tanh(A @ (2 * rng.normal(size=n))) + 0.1 * rng.normal(size=m)

    def model(z, y, xp):
        return (t := xp.tanh(z)) - y, 1 - t**2

    return Case(f"tanh, {m:,} by {n}", A, y, model)


def delays(path, m):
    """Delays by carrier, airport, month and hour, in order of date, with a soft L1 loss."""
    if path:
        file = np.load(path)
        numbers, y = [file["dep_delay"], file["distance"]], file["arr_delay"].astype(float)
        factors = [file[name] for name in ("carrier", "origin", "month", "hour")]
    else:
        rng = np.random.default_rng(1)
        numbers = [rng.exponential(30, m), rng.gamma(2, 500, m)]
        shares = np.logspace(0, -3, 16)  # so one carrier has very few rows
        carrier = rng.choice(16, m, p=shares / shares.sum())
        factors = [
            carrier,
            rng.integers(3, size=m),
            np.arange(m) * 12 // m,
            rng.integers(19, size=m),
        ]
        y = numbers[0] + sum(factors) % 5 + 12 * rng.standard_t(4, m)
    columns = [np.ones(len(y)), *((v - v.mean()) / v.std() for v in numbers)]
    columns += [factor == level for factor in factors for level in np.unique(factor)[1:]]

    def model(z, y, xp):
        root = xp.sqrt(1 + ((z - y) / 10) ** 2)
        factor = xp.sqrt(2 / (1 + root))
        return (z - y) * factor, 1 / (root * factor)

    name = f"{'real' if path else 'made-up'} flights, {len(y):,} by {len(columns)}"
    return Case(name, np.stack(columns, axis=1), y, model)


def gauss_newton(case):
    """It stops once a step would gain under 1e-12 of |F|^2, and has no safeguards."""
    x = np.zeros(case.A.shape[1])
    for _ in range(100):
        f, slope = case.model(case.A @ x, case.y, np)
        J = slope[:, None] * case.A
        gradient = J.T @ f
        step = scipy.linalg.cho_solve(scipy.linalg.cho_factor(J.T @ J), gradient)
        x = x - step
        if gradient @ step < 1e-12 * (f @ f):
            break
    return x


def ours(case, hold=jnp.asarray, **options):
    data, x0 = (hold(case.A), hold(case.y)), np.zeros(case.A.shape[1])

    def F(x, rows):
        return case.model(rows[0] @ x, rows[1], jnp)[0]

    return lambda: kaczjax.least_squares(F, x0, data=data, **options).raise_if_failed()


def compare(case, repeats):
    fit = ours(case)
    first, sol = timed(fit)
    x = gauss_newton(case)
    assert sol.residual_norm <= (1 + 1e-12) * np.linalg.norm(case.model(case.A @ x, case.y, np)[0])
    runs = fit, ours(case, rtol=1e-6), lambda: gauss_newton(case), ours(case, np.asarray)
    own, early, peer, copied = best_times(runs, repeats)
    cells = first, own, early, peer, peer / own, peer / copied
    return [case.name, *(f"{value:.2f}" for value in cells)]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--flights", help="an .npz of the flights from New York in 2013")
    options = arguments.parse_args()
    m, sizes, repeats = (30_000, (10,), 1) if options.quick else (400_000, (100, 150), 2)
    rows = [compare(saturating(m, n), repeats) for n in sizes]
    rows.append(compare(delays(options.flights, m), repeats))
    header = ["Seconds", "First call", "Warm", "rtol=1e-6", "NumPy", "Speed", "From NumPy arrays"]
    print(machine(), table(header, rows), sep="\n\n")
    if not options.quick:
        few, many = best_times([ours(saturating(rows, 100)) for rows in (m // 4, 10 * m // 4)], 2)
        print(f"\nFrom {m // 4:,} rows to ten times as many: {many / few:.1f} times as long.")


if __name__ == "__main__":
    main()
