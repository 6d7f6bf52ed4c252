"""Power networks in PYPOWER's terms: generated ones, and its own cases."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from pypower import api
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay


class Network(NamedTuple):
    """The arguments of PYPOWER's `newtonpf`."""

    admittance: Any
    injected: np.ndarray
    flat: np.ndarray  # voltages
    slack: np.ndarray
    generators: np.ndarray
    loads: np.ndarray


def generated(buses, loops, seed=0):
    """Buses in a plane, on the shortest tree and `loops` more lines for each bus."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(buses, 2))
    corners = Delaunay(places).simplices
    pairs = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    lengths = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    tree = minimum_spanning_tree(sp.coo_array((lengths, tuple(pairs.T)), (buses, buses))).nonzero()
    near, far = np.hstack([tree, rng.permutation(pairs)[: int(loops * buses)].T])
    lines = 10 ** rng.uniform(1, 4, near.size) / (rng.uniform(0.05, 0.5, near.size) + 1j)
    links = sp.coo_array((lines, (near, far)), (buses, buses))
    admittance = sp.csr_matrix(sp.diags_array((links + links.T).sum(axis=1)) - links - links.T)

    def response(free, size):
        """The linear answer to random injections, so that a solution exists."""
        state = np.zeros(buses)
        state[free] = spsolve(admittance.imag[free][:, free], rng.normal(size=free.size))
        return size * state / np.abs(state).max()

    others = np.arange(1, buses)
    generators, loads = others[others % 6 == 0], others[others % 6 > 0]
    voltage = (1 + response(loads, 0.08)) * np.exp(1j * response(others, 0.7))
    injected = voltage * (admittance @ voltage).conj()
    return Network(admittance, injected, np.ones(buses, complex), np.array([0]), generators, loads)


def pypower_case(name):
    case = api.ext2int(getattr(api, name)())
    base, bus, gen = case["baseMVA"], case["bus"], case["gen"]
    flat = np.ones(len(bus), complex)
    flat[gen[:, 0].astype(int)] = gen[:, 5]  # the set voltages
    admittance = api.makeYbus(base, bus, case["branch"])[0]
    return Network(admittance, api.makeSbus(base, bus, gen), flat, *api.bustypes(bus, gen))


def equations(network):
    """F and a flat start, as a user would write them; and the voltages of an x."""
    entries, loads = sp.coo_array(network.admittance), network.loads
    free = np.append(network.generators, loads)

    def voltages(x):
        angle = jnp.zeros(network.flat.size).at[free].set(x[: free.size])
        return jnp.asarray(network.flat.real).at[loads].set(x[free.size :]) * jnp.exp(1j * angle)

    def F(x):
        v = voltages(x)
        current = jax.ops.segment_sum(entries.data * v[entries.col], entries.row, v.size)
        power = v * current.conj() - network.injected
        return jnp.concatenate([power.real[free], power.imag[loads]])

    return F, np.append(np.zeros(free.size), np.ones(loads.size)), voltages
