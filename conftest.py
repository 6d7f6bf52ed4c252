"""Tests run in 64-bit mode, with JAX's implicit promotions turned into errors.

Compiling is most of the suite's time. So compiled code is kept on disk, and only tests marked
`optimized` get optimised machine code. OPTIMIZE_ALL=1 compiles everything as users' programs are.
"""

import gc
import os
from importlib.metadata import version
from pathlib import Path

OPTIMIZE_ALL = os.environ.get("OPTIMIZE_ALL") == "1"

# Set in the environment, these also reach subprocesses and notebooks.
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # for quicker lowering
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin on the other worker
# Tracing and compiling make millions of small objects. These save a tenth of the time.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    ":".join(
        f"glibc.malloc.{option}"
        for option in ("tcache_count=4000", f"top_pad={2**26}", "hugetlb=1", "mxfast=0")
    ),
)
gc.set_threshold(200_000, 20, 100)
if not OPTIMIZE_ALL:
    # The newest JAX keeps the code generator that users get. The oldest has a much quicker one.
    is_old = version("jaxlib").startswith("0.10.")
    emitter = "--xla_cpu_use_fusion_emitters=false " * is_old
    os.environ.setdefault("XLA_FLAGS", f"{emitter}--xla_cpu_parallel_codegen_split_count=1")

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import pytest  # noqa: E402

import kaczjax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _optimization(request, monkeypatch):
    is_quick = not (OPTIMIZE_ALL or request.node.get_closest_marker("optimized"))
    jax.config.update("jax_disable_most_optimizations", is_quick)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_quick))


@pytest.fixture
def lenient_promotion():
    """Other libraries, and examples written as users write them, rely on it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, kaczjax=kaczjax)


@pytest.fixture(autouse=True)
def _short_collections():
    """Or each collection, and JAX's leak check makes many, walks all that earlier tests traced."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Hundreds of executables would exhaust the memory maps that a process may have."""
    yield
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()
