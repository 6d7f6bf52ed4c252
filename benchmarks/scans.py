"""Noisy rows: X-ray scans and phase retrieval. Each has rows that no solver sees."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

UNSEEN, CORRUPTED = 0.03, 0.01  # shares of the rows


class Case(NamedTuple):
    name: str
    F: Callable
    x0: np.ndarray
    data: tuple
    corrupted: tuple
    unseen: tuple
    matrix_model: Callable | None = None  # (line integrals, y) -> the rows and their slopes

    def error(self, x):
        return jnp.sqrt(jnp.mean(self.F(x, self.unseen) ** 2))


def rays(n, angles, offsets):
    """The pixels that each parallel ray meets in an n by n image on [-1, 1]^2, and how far."""
    lines, pixels, lengths = np.linspace(-1, 1, n + 1), [], []
    strip = np.tile(np.arange(n, dtype=np.int32), 2)
    for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True):
        # A ray meets at most two pixels in each of the n strips that face it.
        is_steep = abs(cos) >= abs(sin)
        a, b = (cos, sin) if is_steep else (sin, cos)
        across = ((offsets[:, None] - b * lines) / a + 1) * n / 2
        low, high = np.sort([across[:, :-1], across[:, 1:]], axis=0)
        first = np.floor(low)
        share = (high - first - 1).clip(0) / (high - low).clip(1e-300)
        cell = np.hstack([first, first + 1]).astype(np.int32)
        inside = (cell >= 0) & (cell < n)
        pixels.append(inside * (strip * n + cell if is_steep else cell * n + strip))
        lengths.append(inside * np.hstack([1 - share, share]) * 2 / (n * abs(a)))
    return np.concatenate(pixels), np.concatenate(lengths)


def _case(name, F, x0, data, wrong_y, matrix_model=None):
    is_unseen = np.random.default_rng(0).random(len(wrong_y)) < UNSEEN
    seen, unseen = (tuple(jnp.asarray(a[mask]) for a in data) for mask in (~is_unseen, is_unseen))
    corrupted = (*seen[:-1], jnp.asarray(wrong_y[~is_unseen]))
    return Case(name, F, x0, seen, corrupted, unseen, matrix_model)


def _scan(name, n, angles, offsets, y, spectrum):
    """`y` is the transmission by angle and detector; `spectrum` has shares and attenuations."""

    def F(x, rows):
        pixels, lengths, y = rows
        depth = (x[pixels] * lengths).sum(1)
        return (sum(share * jnp.exp(-mu * depth) for share, mu in spectrum) - y) / jnp.sqrt(y)

    def matrix_model(depth, y):
        beams = [(share * np.exp(-mu * depth), mu) for share, mu in spectrum]
        rows, slopes = sum(b for b, _ in beams) - y, -sum(mu * b for b, mu in beams)
        return rows / np.sqrt(y), slopes / np.sqrt(y)

    count = max(1, round(CORRUPTED * len(offsets)))
    wrong = y.copy()
    wrong[:, np.random.default_rng(1).choice(len(offsets), count, replace=False)] = 1e-3  # dead
    data = *rays(n, angles, offsets), y.ravel()
    return _case(name, F, np.zeros(n * n), data, wrong.ravel(), matrix_model)


def real_scan(path, n):
    """From an .npz of `counts` by angle and detector, `flat`, `dark`, `angles` and `centre`."""
    file = np.load(path)
    width = file["counts"].shape[1]
    binning = width // (2 * n)

    def binned(v):
        return v[..., : 2 * n * binning].astype(float).reshape(*v.shape[:-1], -1, binning).mean(-1)

    flat, dark = (binned(file[name]).mean(0) for name in ("flat", "dark"))
    y = (binned(file["counts"]) - dark) / (flat - dark)
    offsets = binned(np.arange(width) - file["centre"]) / (width / 2)
    return _scan(f"real scan, {n} by {n}", n, file["angles"], offsets, y, [(1, 1)])


def hardened_scan(n, photons=1e4):
    """Ellipses, seen at three energies with Poisson noise. Their line integrals are exact."""
    rng, spectrum = np.random.default_rng(2), [(0.3, 2.0), (0.5, 1.0), (0.2, 0.5)]
    angles, offsets = np.linspace(0, np.pi, 2 * n, endpoint=False), np.linspace(-1, 1, 2 * n)
    ellipses = [(1, 0, 0, 0.85, 0.7), (-0.5, 0, 0, 0.78, 0.63)]
    ellipses += rng.uniform(
        [-0.2, -0.4, -0.3, 0.03, 0.03], [0.8, 0.4, 0.3, 0.2, 0.2], (9, 5)
    ).tolist()
    cos, sin, depth = np.cos(angles)[:, None], np.sin(angles)[:, None], 0
    for density, u, v, a, b in ellipses:
        radius2, off = (a * cos) ** 2 + (b * sin) ** 2, offsets - u * cos - v * sin
        depth = depth + density * 2 * a * b * np.sqrt((radius2 - off**2).clip(0)) / radius2
    y = rng.poisson(photons * sum(share * np.exp(-mu * depth) for share, mu in spectrum)) / photons
    return _scan(f"beam hardening, {n} by {n}", n, angles, offsets, y, spectrum)


def phase_retrieval(n, m):
    """Squares of Gaussian projections, with noise, from a start about half way to the truth."""
    rng = np.random.default_rng(3)
    A, truth = rng.normal(size=(m, n)), rng.normal(size=n) / n**0.5
    y = (A @ truth) ** 2 + 0.3 * rng.normal(size=m)
    x0, wrong = (
        truth + rng.normal(size=n) / (2 * n**0.5),
        np.where(rng.random(m) < CORRUPTED, 100, y),
    )
    return _case("phase retrieval", lambda x, rows: (rows[0] @ x) ** 2 - rows[1], x0, (A, y), wrong)
