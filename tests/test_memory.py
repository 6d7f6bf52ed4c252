"""No call reserves more than O(m + n), beyond a Jacobian that it forms from the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaczjax
from kaczjax._linear.maps import LinearMap
from kaczjax._linear.vector import Vector

VECTORS, JACOBIANS, CONSTANT = 50, 7, 2**19  # the last is in bytes


def mixing(x, p):
    """Dense, so that it has no sparse factors, but cheap."""
    rows = x.reshape(-1, p.size).sum(axis=0) if x.size >= p.size else jnp.resize(x, p.size)
    return jnp.tanh(rows + x.mean()) - p


def by_rows(x, rows):
    return jnp.tanh(x[rows[0]] + x.mean()) - rows[1]


def stepped(x0, p):
    return kaczjax.start(mixing, x0, args=p).step().x


def sampled(x0, p, door=kaczjax.solve, **options):
    return door(by_rows, x0, data=(jnp.arange(p.size) % x0.size, p), **options).x


DOORS = {
    "abnkam": lambda x0, p: kaczjax.solve(mixing, x0, "abnkam", args=p).x,
    "auto": lambda x0, p: kaczjax.solve(mixing, x0, args=p).x,
    "dense": lambda x0, p: (
        kaczjax.solve(mixing, x0, "newton", args=p, bounds=(-9, 9), linear_solver="dense").x
    ),
    "start": stepped,
    "data": lambda x0, p: sampled(x0, p, method="abnkam"),
    "fit": lambda x0, p: kaczjax.least_squares(mixing, x0, args=p).x,
    "fit to data": lambda x0, p: sampled(x0, p, kaczjax.least_squares),
}

# The door, the equations, the unknowns, and whether J is formed from the start
CASES = [
    ("abnkam", 2048, 2048, False),
    ("abnkam", 100, 100, False),
    ("abnkam", 10_000, 100, False),
    ("abnkam", 2, 1_000_000, False),
    ("auto", 1000, 1000, False),
    ("auto", 1_000_000, 10, True),
    ("auto", 2, 100_000, False),
    ("dense", 2, 100_000, True),
    ("start", 1_000_000, 1_000_000, False),
    ("data", 100_000, 20, False),
    ("fit", 2048, 2048, False),
    ("fit", 10_000_000, 16, False),
    ("fit", 2, 100_000, False),
    ("fit to data", 1_000_000, 200, False),
    ("fit to data", 1_000_000, 50, False),
]


@pytest.mark.parametrize(("door", "m", "n", "is_formed"), CASES)
@pytest.mark.slow
def test_a_solve_and_its_gradient(door, m, n, is_formed):
    """One program holds both, and so reserves at least what either does."""
    both = jax.value_and_grad(lambda x0, p: DOORS[door](x0, p).sum(), argnums=1)
    kinds = (jax.ShapeDtypeStruct((size,), float) for size in (n, m))
    reserved = jax.jit(both).lower(*kinds).compile().memory_analysis().temp_size_in_bytes
    assert reserved <= 8 * (VECTORS * (m + n) + JACOBIANS * m * n * is_formed) + CONSTANT


@pytest.mark.parametrize(("m", "n"), [(2, 3000), (3000, 2)])
@pytest.mark.parametrize("by_rows", [None, True, False])
def test_a_matrix_is_formed_without_an_identity_of_its_long_side(m, n, by_rows):
    def formed(A):
        x, f = Vector((jnp.zeros(n),)), Vector((jnp.zeros(m),))
        return LinearMap(
            lambda v: v.map(A.dot), lambda u: u.map(A.T.dot), x, f, None, by_rows
        ).matrix()

    A = np.random.default_rng(0).normal(size=(m, n))
    compiled = jax.jit(formed).lower(A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes <= 4 * A.nbytes
    assert_allclose(compiled(A), A)


def test_a_fit_too_long_to_hold_is_refused():
    with pytest.raises(ValueError, match=r"100,000,000 rows.*67,108,864.* as data"):
        kaczjax.least_squares(lambda x: x[0] - jnp.zeros(10**8), np.ones(16))
