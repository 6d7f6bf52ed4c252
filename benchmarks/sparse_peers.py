"""Levenberg-Marquardt by hand in NumPy and SciPy, with analytic Jacobians. See `sparse_sets`."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation


def levenberg_marquardt(residual, linearise, x, damping=1e-4, rtol=1e-6, max_steps=200):
    """`linearise(x, r)` gives a function from the damping to a step and its predicted cost."""
    r, steps = residual(x), 0
    while steps < max_steps:
        propose, cost, growth = linearise(x, r), r @ r, 2
        while True:
            steps += 1
            step, predicted = propose(damping)
            trial = residual(x + step)
            if trial @ trial < cost:
                break
            if steps >= max_steps or cost - predicted < 1e-14 * cost:
                return x, cost, steps
            damping, growth = damping * growth, 2 * growth
        x, r, gain = x + step, trial, cost - trial @ trial
        damping *= max(1 / 3, 1 - (2 * gain / (cost - predicted) - 1) ** 3)
        if gain < rtol * cost:
            break
    return x, r @ r, steps


def blocks(values, columns, count):
    """A sparse matrix with one dense block in each block row."""
    m, height, width = values.shape
    return sparse.bsr_array((values, columns, np.arange(m + 1)), shape=(m * height, count * width))


def pose_graph(d, x0):
    (i, j), n = d["edges"].T, len(x0) + 1
    shift, turn = d["motion"][:, 0] + 1j * d["motion"][:, 1], d["motion"][:, 2]
    covariance = np.linalg.inv(d["information"][:, [0, 1, 1, 3]].reshape(-1, 2, 2))
    wt, wr = (
        np.sqrt(2 / np.trace(covariance, axis1=1, axis2=2)),
        np.sqrt(8 * d["information"][:, 5]),
    )

    def parts(x):
        x, y, heading = np.r_[0, 0, 0, x].reshape(n, 3).T
        return x + 1j * y, np.exp(1j * heading[i]) * shift, (heading[j] - heading[i] - turn) / 2

    def residual(x):  # |R - S|^2 = 8 sin^2(angle / 2) for plane rotations
        z, moved, half = parts(x)
        miss = wt * (z[j] - z[i] - moved)
        return np.c_[miss.real, miss.imag, wr * np.sin(half)].ravel()

    def linearise(x, r):
        _, moved, half = parts(x)
        head = np.c_[wt, wt, wr * np.cos(half) / 2][:, None] * np.eye(3)
        tail = -head
        tail[:, 0, 2], tail[:, 1, 2] = wt * moved.imag, -wt * moved.real
        J = (blocks(head, j, n) + blocks(tail, i, n)).tocsc()[:, 3:]
        J.eliminate_zeros()
        H, g = J.T @ J, J.T @ r

        def propose(damping):
            A = (H + sparse.diags_array(damping * H.diagonal())).tocsc()
            step = -splu(
                A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            ).solve(g)
            return step, np.sum((r + J @ step) ** 2)

        return propose

    x, cost, steps = levenberg_marquardt(residual, linearise, x0.ravel(), damping=1e-8, rtol=1e-9)
    return x.reshape(-1, 3), cost, steps


def bundle(d, x0):
    c, p, nc, npts = d["camera"], d["point"], len(x0["cameras"]), len(x0["points"])

    def split(x):
        return x[: 9 * nc].reshape(nc, 9), x[9 * nc :].reshape(npts, 3)

    def parts(x):
        cameras, points = split(x)
        R = Rotation.from_rotvec(cameras[:, :3]).as_matrix()[c]
        turned = np.einsum("eab,eb->ea", R, points[p])
        seen = turned + cameras[c, 3:6]
        u, (f, k1, k2) = -seen[:, :2] / seen[:, 2:], cameras[c, 6:].T[..., None]
        r2 = np.sum(u**2, 1, keepdims=True)
        return R, turned, seen[:, 2:], u, r2, f, 1 + k1 * r2 + k2 * r2**2, k1 + 2 * k2 * r2

    def residual(x):
        _, _, _, u, _, f, radial, _ = parts(x)
        return (f * radial * u - d["pixels"]).ravel()

    def linearise(x, r):
        R, turned, depth, u, r2, f, radial, slope = parts(x)
        by_u = (f * radial)[..., None] * np.eye(2) + (2 * f * slope * u)[..., None] * u[:, None]
        by_seen = np.concatenate([by_u, by_u @ u[..., None]], 2) / -depth[..., None]
        w = split(x)[0][:, :3]
        t, W = np.linalg.norm(w, axis=1)[:, None, None], np.cross(np.eye(3), w[:, None])
        left = np.eye(3) + (1 - np.cos(t)) / t**2 * W + (t - np.sin(t)) / t**3 * W @ W
        by_lens = u[..., None] * np.c_[radial, f * r2, f * r2**2][:, None]
        A = blocks(
            np.concatenate([np.cross(turned[:, None], by_seen) @ left[c], by_seen, by_lens], 2),
            c,
            nc,
        )
        B = blocks(by_seen @ R, p, npts)
        At, Bt = A.T, B.T
        U, V, E, ga, gb = (At @ A).toarray(), (Bt @ B).data, At @ B, At @ r, Bt @ r
        Et = E.T

        def propose(damping):  # Eliminate the points; factor the cameras' Schur complement.
            inverse = blocks(np.linalg.inv(V * (1 + damping * np.eye(3))), np.arange(npts), npts)
            Y = E @ inverse
            S = U + damping * np.diag(U.diagonal()) - (Y @ Et).toarray()
            a = linalg.lu_solve(linalg.lu_factor(S), Y @ gb - ga)
            b = -(inverse @ (gb + Et @ a))
            return np.r_[a, b], np.sum((r + A @ a + B @ b) ** 2)

        return propose

    x, cost, steps = levenberg_marquardt(
        residual, linearise, np.r_[x0["cameras"].ravel(), x0["points"].ravel()]
    )
    return dict(zip(["cameras", "points"], split(x), strict=True)), cost, steps
