"""Tests run in 64-bit mode, with JAX's implicit promotions turned into errors."""

import os

os.environ["MPLBACKEND"] = "agg"

import jax
import jax.numpy as jnp
import pytest

import kaczjax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, kaczjax=kaczjax)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Hundreds of executables would exhaust the memory maps that a process may have."""
    yield
    jax.clear_caches()
