"""Seeded families of systems, with answers that owe nothing to kaczjax."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

WATER = 1e-14


def acid(c, constant, total, sodium):
    """A weak acid, partly neutralised. The unknowns are H+, OH- and the anion."""
    h, o, a = c
    return jnp.stack([h * o - WATER, h * a - constant * (total - a), h + sodium - o - a])


def acid_root(constant, total, sodium):
    def charge(log_h):
        h = np.exp(log_h)
        # The anion's deficit is written out, so that nothing cancels at the equivalence point.
        if constant > h:
            return h - WATER / h + (sodium - total) + total * h / (constant + h)
        return h - WATER / h + sodium - total * constant / (constant + h)

    h = np.exp(scipy.optimize.brentq(charge, -60, 5, xtol=1e-14))
    return np.array([h, WATER / h, total * constant / (constant + h)])


def binding(c, constants, totals):
    """Two species that form complexes AB, A2 and AB2."""
    a, b, ab, aa, abb = c
    bound = constants * jnp.stack([a * b, a * a, ab * b]) - c[2:]
    return jnp.concatenate([bound, jnp.stack([a + ab + 2 * aa + abb, b + ab + 2 * abb]) - totals])


def binding_data(c):
    a, b, ab, aa, abb = c
    constants = c[2:] / np.array([a * b, a * a, ab * b])
    return constants, np.array([a + ab + 2 * aa + abb, b + ab + 2 * abb])


def coupled(u, p, xp=jnp):
    """Well conditioned and not symmetric, with one root."""
    return 4 * u - xp.roll(u, 1) - 1.5 * xp.roll(u, -1) + 0.3 * u**3 - p


def coupled_jacobian(u):
    eye = np.eye(u.size)
    return np.diag(4 + 0.9 * u**2) - np.roll(eye, 1, 0) - 1.5 * np.roll(eye, -1, 0)


def units(rng, n, decades, pattern):
    """Factors that span up to `decades` either way."""
    if pattern == "none":
        return np.ones(n)
    if pattern == "each":
        return 10.0 ** rng.uniform(-decades, decades, n)
    return 10.0 ** np.where(np.arange(n) < n // 2, 0, rng.choice([-1, 1]) * decades)


SOLAR_DATA = np.array([39.066665, 5.6582172, 46.269921, 5.9988002, 0.003, -0.16194473])


def solar(x, data):
    """De Soto's five parameters of a solar module, from its data sheet."""
    light, dark, series, shunt, a = x
    vm, im, voc, isc, alpha, beta = data

    def balance(v, i, light, dark, a):
        return light - dark * jnp.expm1((v + i * series) / a) - (v + i * series) / shunt - i

    g = dark / a * jnp.exp((vm + im * series) / a) + 1 / shunt
    warmer = (light + 2 * alpha, 1.3965309 * dark, 300.15 * a / 298.15)
    return jnp.stack([
        balance(0, isc, light, dark, a),
        balance(voc, 0, light, dark, a),
        balance(vm, im, light, dark, a),
        im - vm * g / (1 + series * g),
        balance(voc + 2 * beta, 0, *warmer),
    ])  # fmt: skip


def solar_start(data):
    vm, im, voc, isc = data[:4]
    a = 2.775
    dark = isc * np.exp(-voc / a)
    return np.array([isc, dark, (a * np.log1p((isc - im) / dark) - vm) / im, 100, a])


# Round numbers make rounding errors cancel exactly far more often than random ones do.
ROUND_RATES = np.mgrid[2:100:2, 2:100:2].reshape(2, -1).T / 100


def transition(rates):
    """A Markov chain of two states. Less the identity, it is singular up to rounding."""
    a, b = rates
    return jnp.array([[1 - a, b], [a, 1 - b]])
