"""Tests run in 64-bit mode, with JAX's implicit promotions turned into errors."""

import os
from pathlib import Path

os.environ["MPLBACKEND"] = "agg"
# Compiling is most of the suite's time. Set here, the cache also serves subprocesses and notebooks.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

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
