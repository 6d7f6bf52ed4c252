"""The paper's methods word for word, with index sets and an explicit Jacobian."""

import numpy as np


def greedy_set(f, theta):
    return np.flatnonzero(f**2 >= theta * np.max(f**2))


def direction(J, f, rows, weights):
    """d_k, and the sum that stands in for <d_k, x_k - x_*>."""
    norms2 = np.sum(J[rows] ** 2, axis=1)
    omega = norms2 if weights is None else weights[rows]
    omega = omega / omega.sum()
    d = sum(w * f[i] / n2 * J[i] for i, w, n2 in zip(rows, omega, norms2, strict=True))
    return d, np.sum(omega * f[rows] ** 2 / norms2)


def abnkam(J, f, p, k, theta=0.5, weights=None, beta_max=np.inf, fallback=True):
    d, reach = direction(J, f, greedy_set(f, theta), weights)
    delta = (d @ d) * (p @ p) - (d @ p) ** 2
    if delta > 1e-14 * (d @ d) * (p @ p):
        alpha, beta = (p @ p) * reach / delta, (p @ d) * reach / delta
        if not fallback or 0 < beta < beta_max:
            return -alpha * d + beta * p
    return -reach / (d @ d) * d


def abnk2(J, f, p, k, theta=0.5, weights=None):
    return abnkam(J, f, 0 * p, k, theta, weights)


def abnkm(J, f, p, k, theta=0.5, weights=None, alpha=1.0, beta=0.0):
    return -alpha * direction(J, f, greedy_set(f, theta), weights)[0] + beta * p


def mrbnk(J, f, p, k, theta=0.5):
    rows = greedy_set(f, theta)
    return -np.linalg.pinv(J[rows]) @ f[rows]


def rb_cnk(J, f, p, k):
    rows = np.flatnonzero(f**2 >= (np.max(f**2) + np.mean(f**2)) / 2)
    return -np.linalg.pinv(J[rows]) @ f[rows]


def row_step(J, f, i):
    return -f[i] / (J[i] @ J[i]) * J[i]


def mrnk(J, f, p, k, alpha=1.0):
    return alpha * row_step(J, f, np.argmax(np.abs(f)))


def nk(J, f, p, k, alpha=1.0):
    return alpha * row_step(J, f, k % f.size)


def iterates(step, F, jacobian, x, count, **options):
    path, p = [], np.zeros_like(x)
    for k in range(count):
        p = step(jacobian(x), F(x), p, k, **options)
        x = x + p
        path.append(x)
    return np.array(path)
