"""Hard fits with far starts. The first three have published data, and the others seeded noise.

The data of Meyer (1970), Osborne (1972) and Kowalik and Osborne (1968) are as in Moré, Garbow and
Hillstrom's collection (1981). Their second starts are those of NIST's reference datasets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Fit(NamedTuple):
    model: Callable  # of a NumPy-like module, the parameters and t
    t: np.ndarray
    y: np.ndarray
    near: tuple  # the answer, roughly
    starts: tuple

    def residual(self, xp):
        return lambda x, y=self.y: self.model(xp, x, self.t) - y


def numbers(text):
    return np.array(text.split(), float)


def noisy(model, t, truth, noise, *starts):
    exact = model(np, truth, t)
    y = exact + noise * exact.std() * np.random.default_rng(len(t)).normal(size=len(t))
    return Fit(model, t, y, truth, starts)


def exponentials(xp, x, t):
    return sum(x[k] * xp.exp(-x[k + 1] * t) for k in range(0, len(x), 2))


def peaks(xp, x, t):
    bumps = (x[k] * xp.exp(-(((t - x[k + 1]) / x[k + 2]) ** 2)) for k in (2, 5))
    return exponentials(xp, x[:2], t) + sum(bumps)


FITS = {
    "Meyer": Fit(
        lambda xp, x, t: x[0] * xp.exp(x[1] / (t + x[2])),
        50.0 + 5 * np.arange(16),
        numbers(
            "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
        ),
        (5.609636e-3, 6181.346, 345.2236),
        ((0.02, 4000, 250), (2, 4e5, 2.5e4)),
    ),
    "Osborne": Fit(
        lambda xp, x, t: x[0] + x[1] * xp.exp(-x[3] * t) + x[2] * xp.exp(-x[4] * t),
        10.0 * np.arange(33),
        numbers(
            "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 "
            "490 478 467 457 448 438 431 424 420 414 411 406"
        )
        / 1000,
        (0.37541, 1.93585, -1.46469, 0.0128675, 0.0221227),
        ((0.5, 1.5, -1, 0.01, 0.02), (50, 150, -100, 1, 2)),
    ),
    "Kowalik": Fit(
        lambda xp, x, t: x[0] * (t**2 + x[1] * t) / (t**2 + x[2] * t + x[3]),
        numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625"),
        numbers("1957 1947 1735 1600 844 627 456 342 323 235 246") / 1e4,
        (0.192807, 0.191282, 0.123057, 0.136062),
        ((0.25, 0.39, 0.415, 0.39), (25, 39, 41.5, 39)),
    ),
    "three exponentials": noisy(
        exponentials,
        np.linspace(0, 2, 40),
        (0.4, 0.8, 1.1, 3.5, 1.5, 9),
        1e-5,
        (1, 0.2, 4, 5, 6, 12),
        (0.1, 0.1, 0.1, 1, 0.1, 30),
    ),
    "two Gaussians": noisy(
        peaks,
        np.linspace(0, 200, 150),
        (80, 0.015, 90, 95, 18, 60, 130, 14),
        0.05,
        (50, 0.005, 50, 85, 30, 50, 140, 30),
        (200, 0.05, 30, 100, 10, 30, 125, 10),
    ),
    "rational": noisy(
        lambda xp, x, t: (x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2),
        np.linspace(5, 400, 90),
        (2, -0.2, 4e-3, -2e-3, 3e-5),
        0.01,
        (20, -1, 0.05, -1e-3, 3e-4),
        (1, 0, 0, 0, 0),
    ),
    "logistic": noisy(
        lambda xp, x, t: x[0] / (1 + xp.exp(x[1] - x[2] * t)) ** (1 / x[3]),
        np.linspace(1, 20, 25),
        (450, 6, 0.6, 1.5),
        0.02,
        (50, 12, 1, 1),
        (2000, 1, 0.1, 0.5),
    ),
    "power": noisy(
        lambda xp, x, t: x[0] * (x[1] + t) ** x[2],
        np.linspace(5, 15, 120),
        (-1500, 30, -0.9),
        1e-4,
        (-3000, 60, -1.3),
        (-100, 5, -0.3),
    ),
}


def precise_answer(fit):
    """By Gauss-Newton steps whose gradient is in extended precision, where NumPy has that."""
    F, x = fit.residual(np), np.array(fit.near, np.longdouble)
    for _ in range(300):
        J = np.stack([F(x + 1e-100j * unit).imag / 1e-100 for unit in np.eye(len(x))], axis=1)
        norms = np.linalg.norm(J, axis=0)
        root = np.linalg.pinv((J / norms).astype(float))
        x -= root @ (root.T @ (F(x) @ J / norms)) / norms / 2
    return x.astype(float)
