"""Derivatives where J is singular. The oracles are pseudoinverses, and differences of iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow_after
from numpy.testing import assert_allclose

import kaczjax

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("lenient_promotion")]


def limit(G, x):
    for _ in range(3000):
        x = G(x)
    return x


def differences(f, p, step=1e-6):
    return np.stack([(f(p + e) - f(p - e)) / (2 * step) for e in step * np.eye(len(p))], axis=-1)


@pytest.mark.parametrize(("n", "dense_limit"), slow_after(1, [(5, 100), (120, 100), (120, 0)]))
def test_a_network_with_no_ground_gets_the_shortest_change(n, dense_limit):
    rng = np.random.default_rng(n)
    ring = np.eye(n) - np.roll(np.eye(n), 1, axis=1)
    incidence = np.concatenate([ring, np.eye(n) - np.roll(np.eye(n), n // 3 + 1, axis=1)])
    conductances, change = rng.uniform(0.5, 2, (2, 2 * n))
    currents, weights = ring @ rng.normal(size=n), rng.normal(size=n)

    def voltages(g):
        def F(v):
            return incidence.T @ (g * (incidence @ v)) - currents

        return kaczjax.solve(F, np.zeros(n), dense_limit=dense_limit).x

    inverse = np.linalg.pinv(incidence.T * conductances @ incidence, rcond=1e-10)
    expected = -inverse @ incidence.T * (incidence @ inverse @ currents)
    _, linear = jax.linearize(voltages, conductances)
    assert_allclose(linear(change), expected @ change, atol=1e-7)
    assert_allclose(jax.linear_transpose(linear, change)(weights)[0], weights @ expected, atol=1e-7)


@pytest.mark.slow
def test_a_change_that_leaves_no_root_has_no_derivative():
    def root(p):
        return kaczjax.solve(
            lambda x: jnp.stack([x[0] - x[1] - p[0], x[0] - x[1] - p[1]]), [0, 0]
        ).x

    p = jnp.ones(2)
    assert_allclose(jax.jvp(root, (p,), (p,))[1], [0.5, -0.5])
    assert np.isnan(jax.jvp(root, (p,), (jnp.array([1.0, 0.0]),))[1]).all()
    assert np.isnan(jax.grad(lambda p: root(p)[0])(p)).all()


def chain(p, xp):
    return xp.array([[0.7 - p[0], p[0], 0.3], [0.1, 0.9 - p[1], p[1]], [0.45, 0.05, 0.5]])


def stationary(p, x0):
    return kaczjax.fixed_point(lambda x, P: x @ P, x0, None, args=chain(p, jnp)).x


def test_a_markov_chain_keeps_its_total_in_forward_mode():
    def plain(v):
        return limit(lambda x: x @ chain(v[:2], np), v[2:])

    v = np.array([0.2, 0.3, 0.5, 0.3, 0.2])
    assert_allclose(
        jax.jacfwd(lambda v: stationary(v[:2], v[2:]))(v), differences(plain, v), atol=1e-7
    )


@pytest.mark.slow
def test_reverse_mode_gives_what_does_not_depend_on_the_total_and_nan_for_the_rest():
    p, x0 = np.array([0.2, 0.3]), np.ones(3) / 3
    x, pull = jax.vjp(stationary, p, x0)
    expected = differences(lambda p: (x := limit(lambda x: x @ chain(p, np), x0))[0] / x[1], p)
    by_p, by_x0 = pull(jax.grad(lambda x: x[0] / x[1])(x))
    assert_allclose(by_p, expected, atol=1e-7)
    assert_allclose(by_x0, 0)
    assert all(np.isnan(slope).all() for slope in pull(np.array([1.0, 0, 0])))


@pytest.mark.slow
def test_chains_with_a_state_that_is_seldom_left():
    def mean_state(logits, find):
        share = find(jax.nn.softmax(logits, axis=1))
        return share @ np.arange(8.0) / share.sum()

    def by_iteration(P):
        return kaczjax.fixed_point(lambda x: x @ P, jnp.ones(8) / 8).x

    def by_elimination(P):
        return jnp.linalg.solve(jnp.eye(8) - P.T + 1, jnp.ones(8))

    slope = jax.jit(jax.grad(mean_state), static_argnums=1)
    for seed in range(12):
        logits = 3 * np.random.default_rng(seed).normal(size=(8, 8))
        assert_allclose(slope(logits, by_iteration), slope(logits, by_elimination), atol=1e-7)


@pytest.mark.slow
def test_sinkhorn_s_potentials_move_as_those_of_iteration_do():
    def scaling(sources, xp):
        K = xp.exp(-((sources[:, None] - np.linspace(0, 1, 5)) ** 2) / 0.3)
        return lambda f: -xp.log(3 * K @ (0.2 / (xp.exp(f) @ K)))

    def potentials(sources):
        return kaczjax.fixed_point(scaling(sources, jnp), np.zeros(3), None).x

    sources = np.array([0.1, 0.5, 0.7])
    expected = differences(lambda s: limit(scaling(s, np), np.zeros(3)), sources)
    assert_allclose(jax.jacfwd(potentials)(sources), expected, atol=1e-6)
    gap = jax.grad(lambda s: potentials(s) @ np.array([1.0, -1, 0]))(sources)
    assert_allclose(gap, expected[0] - expected[1], atol=1e-6)
