"""Models as x0, with the leaves that are no unknowns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kaczjax

INPUTS = jnp.array([[0.0], [1.0], [2.0]])
TARGETS = 1 - 2 * INPUTS


def solve(F, x0, **options):
    return kaczjax.solve(F, x0, "newton", **options)


both = pytest.mark.parametrize("entry", [solve, kaczjax.least_squares])
pytestmark = pytest.mark.usefixtures("lenient_promotion")


@pytest.mark.slow
def test_a_model_with_functions_among_its_leaves():
    model = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    fitted = kaczjax.solve(lambda model: jax.vmap(model)(INPUTS[:2]) - TARGETS[:2], model).x
    assert_allclose(jax.vmap(fitted)(INPUTS[:2]), TARGETS[:2], atol=1e-9)


@both
@pytest.mark.slow
def test_equinox_dropout(entry):
    layers = [eqx.nn.Linear(1, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.25, inference=True)]
    sol = entry(lambda model: jax.vmap(model)(INPUTS) - TARGETS, eqx.nn.Sequential(layers))
    linear, dropout = sol.x.layers
    assert_allclose([linear.weight[0], linear.bias], [[-2], [1]])
    assert dropout.inference is True
    assert type(dropout.p) is float
    assert dropout.p == 0.25


@both
def test_flax_dropout(entry):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it may lag behind the newest JAX
    rngs = nnx.Rngs(0)
    linear = nnx.Linear(1, 1, rngs=rngs, param_dtype=float)
    model, inputs = nnx.Sequential(nnx.Dropout(0.5, rngs=rngs), linear), jnp.ones((20, 1))
    dropped = nnx.clone(model).layers[0](inputs)
    assert np.ptp(dropped) == 2
    found = entry(lambda model: model(inputs) - (1 - 2 * dropped), model).x
    assert_allclose([found.layers[1].kernel[0], found.layers[1].bias[...]], [[-2], [1]])
    before, after = (jax.tree.leaves(nnx.state(m, nnx.RngState)) for m in (model, found))
    assert len(before) == 2
    assert all(a.dtype == b.dtype and a == b for a, b in zip(before, after, strict=True))


def masked(x):
    noise = jax.random.normal(x["key"], (3,)) + jax.random.normal(x["old key"], (3,))
    return jnp.where(x["mask"], x["w"] - noise, x["w"]) if x["flag"] else x["w"]


@both
@pytest.mark.slow
def test_keys_and_booleans_stay_fixed_under_jit_and_with_bounds(entry):
    def fixed(seed):
        mask = jnp.array([True, False, True])
        return {"key": jax.random.key(seed), "old key": jax.random.PRNGKey(7), "mask": mask}

    @jax.jit
    def found(leaves):
        return entry(masked, leaves | {"w": jnp.ones(3), "flag": True}, bounds=(-9, 9)).x

    for seed in range(2):
        x = found(fixed(seed))
        assert x["key"] == jax.random.key(seed)
        assert_array_equal(x["old key"], jax.random.PRNGKey(7), strict=True)
        assert_array_equal(x["mask"], np.array([True, False, True]), strict=True)
        assert_allclose(masked(x), 0, atol=1e-14)


@both
@pytest.mark.parametrize("index", [np.array([1, 0]), jnp.array([1, 0]), 1])
def test_an_index_belongs_in_args(entry, index):
    with pytest.raises(TypeError, match=r"x0\['index'\].*Pass it in args"):
        entry(lambda x: x["w"][x["index"]] - 1, {"w": np.ones(2), "index": index, "n": 3})


def test_optax_leaves_keys_and_booleans_alone():
    optimizer = kaczjax.compat.abnkam()
    x = {"w": jnp.ones(2), "flag": jnp.array(True), "key": jax.random.key(0)}
    step, _ = optimizer.update(None, optimizer.init(x), x, residual_fn=lambda x: x["w"] - 3)
    assert_allclose(step["w"], 2)
    assert (step["flag"], step["key"].dtype) == (False, x["key"].dtype)
