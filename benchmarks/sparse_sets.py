"""Bundles and pose graphs, as a user would pose them. Each takes a dict of arrays."""

import jax
import jax.numpy as jnp
import numpy as np


def project(camera, point):
    """BAL's camera: a rotation vector, a translation, a focal length and two radial terms."""
    angle = jnp.linalg.norm(camera[:3])  # No camera here is near zero rotation.
    axis, cos, sin = camera[:3] / angle, jnp.cos(angle), jnp.sin(angle)
    seen = (
        cos * point + sin * jnp.cross(axis, point) + (1 - cos) * (axis @ point) * axis + camera[3:6]
    )
    p = -seen[:2] / seen[2]
    r2 = p @ p
    return camera[6] * (1 + camera[7] * r2 + camera[8] * r2**2) * p


def bundle(d):
    """F and x0. Nothing is pinned, so J has a null space of seven."""

    def F(x):
        return jax.vmap(project)(x["cameras"][d["camera"]], x["points"][d["point"]]) - d["pixels"]

    return F, {"cameras": jnp.asarray(d["cameras"]), "points": jnp.asarray(d["points"])}


def pose_graph(d):
    """F and x0. The sum of squares is SE-Sync's objective.

    A row of x is (x, y, heading). The first pose is pinned, and left out. x0 is the odometry.
    """
    i, j = d["edges"].T
    dx, dy, turn = d["motion"].T
    xx, xy, _, yy, _, kappa = d["information"].T
    tau = 2 * (xx * yy - xy**2) / (xx + yy)  # 2 / trace of the translation block's inverse
    weights = np.sqrt(np.stack([tau, tau, 2 * kappa, 2 * kappa], axis=1))

    def F(poses):
        x, y, heading = jnp.concatenate([jnp.zeros((1, 3)), poses]).T
        cos, sin = jnp.cos(heading[i]), jnp.sin(heading[i])
        errors = [
            x[j] - x[i] - (cos * dx - sin * dy),
            y[j] - y[i] - (sin * dx + cos * dy),
            jnp.cos(heading[j]) - jnp.cos(heading[i] + turn),
            jnp.sin(heading[j]) - jnp.sin(heading[i] + turn),
        ]
        return weights * jnp.stack(errors, axis=1)

    chain = np.flatnonzero(j == i + 1)
    chain = chain[np.unique(i[chain], return_index=True)[1]]
    heading = np.cumsum(turn[chain])
    position = np.cumsum((dx + 1j * dy)[chain] * np.exp(1j * (heading - turn[chain])))
    return F, jnp.stack([position.real, position.imag, heading], axis=1)


def made_up_bundle(cameras, points, seed=0):
    """A cloud in front of a row of cameras. Each point is seen by a few neighbours."""
    rng = np.random.default_rng(seed)
    cloud, lenses = rng.uniform(-2, 2, (points, 3)), np.zeros((cameras, 9))
    lenses[:, :3] = rng.normal(0, 0.1, (cameras, 3))
    lenses[:, 1] += np.linspace(-1, 1, cameras)
    lenses[:, 3:7] = rng.normal((0, 0, -7, 500), (0.3, 0.3, 0.3, 10), (cameras, 4))
    counts = rng.integers(3, 7, points)
    point = np.repeat(np.arange(points), counts)
    camera = (rng.integers(cameras, size=points)[point] + np.arange(len(point))) % cameras
    pixels = jax.vmap(project)(lenses[camera], cloud[point]) + rng.normal(size=(len(point), 2))
    return {
        "camera": camera,
        "point": point,
        "pixels": np.asarray(pixels),
        "cameras": lenses + rng.normal(size=lenses.shape) * np.repeat([0.01, 0.03, 0], 3),
        "points": cloud + rng.normal(0, 0.05, cloud.shape),
    }


def made_up_walk(poses, seed=0):
    """A robot on a grid of streets, which also knows each corner that it has been at before."""
    rng = np.random.default_rng(seed)
    heading = np.pi / 2 * np.cumsum(rng.choice([-1, 0, 0, 1], poses) * (np.arange(poses) > 0))
    place = np.append(0, np.cumsum(np.exp(1j * heading[:-1]))).round()
    edges, last = [(k, k + 1) for k in range(poses - 1)], {}
    for k, corner in enumerate(place):
        edges += [(last[corner], k)] if corner in last else []
        last[corner] = k
    i, j = np.transpose(edges)
    shift = (place[j] - place[i]) * np.exp(-1j * heading[i])
    motion = np.c_[shift.real, shift.imag, heading[j] - heading[i]]
    return {
        "edges": np.array(edges),
        "motion": motion + rng.normal(0, (0.05, 0.05, 0.01), motion.shape),
        "information": np.tile([400.0, 0, 0, 400, 0, 1e4], (len(i), 1)),
    }
