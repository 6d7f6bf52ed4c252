import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import mesh_cases
import numpy as np
import pytest
from helpers import ROOT, run_python
from numpy.testing import assert_allclose
from sharded_script import SOURCE, linear_part

import kaczjax

SCRIPT = ROOT / "tests" / "sharded_script.py"


def last_line(output):
    return json.loads(output.splitlines()[-1])


def on_four_devices():
    return [last_line(run_python(SCRIPT, JAX_NUM_CPU_DEVICES="4"))]


def in_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        subprocess.Popen(
            [sys.executable, SCRIPT, address, "2", str(rank)],
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "1"},
        )
        for rank in range(2)
    ]
    try:
        return [last_line(process.communicate(timeout=300)[0]) for process in processes]
    finally:
        for process in processes:
            process.kill()


def by_dense_newton():
    """The root and the gradient that the script should find."""
    source, u = SOURCE.ravel(), np.zeros(SOURCE.size)
    units = np.eye(u.size).reshape(-1, *SOURCE.shape)
    stencil = np.array([linear_part(unit, np).ravel() for unit in units]).T
    for _ in range(20):
        jacobian = stencil + np.diag(3 * u**2)
        u = u - np.linalg.solve(jacobian, stencil @ u + u**3 - source)
    return u, np.linalg.solve(jacobian.T, 2 * u)


@pytest.mark.parametrize("launch", [on_four_devices, in_two_processes])
@pytest.mark.slow
def test_x_stays_sharded_and_is_right(launch):
    root, gradient = by_dense_newton()
    for results in launch():
        assert len(results) == 4
        for name, result in results.items():
            assert result["sharded"], name
            assert result["gathers"] == 0, name
            expected = gradient if name == "gradient" else root
            assert_allclose(np.ravel(result["values"]), expected, atol=1e-9)


REFUSED = """
import jax, jax.numpy as jnp, kaczjax
mesh = jax.sharding.Mesh(jax.devices(), ("i",))
p = jax.device_put(jnp.full(400, 8.0), jax.NamedSharding(mesh, jax.P("i")))
for choice in ("dense", "sparse"):
    try:
        kaczjax.solve(lambda x: x**3 - p, jnp.ones(400), linear_solver=choice)
    except ValueError as error:
        print(error)
"""


def test_a_sharded_jacobian_is_not_formed_on_request():
    assert run_python("-c", REFUSED, JAX_NUM_CPU_DEVICES="4").count("would have to be gath") == 2


SHARDED_DATA = """
import re, jax, jax.numpy as jnp, numpy as np, kaczjax
A = np.random.default_rng(0).normal(size=(40_000, 6)) / 3
def solve(data):
    F = lambda x, rows: jnp.tanh(rows[0] @ x) - rows[1]
    return kaczjax.solve(F, np.zeros(6), "abnkam", data=data, atol=1e-3)
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((4,), "i", (kind,))):
        data = jax.device_put((A, np.tanh(A.sum(axis=1))), jax.P("i"))
        program = jax.jit(solve).lower(data).compile()
        sol = program(data)
        moves = re.findall(" all-gather| all-to-all| collective-permute", program.as_text())
        print(sol.success, np.allclose(sol.x, 1, atol=1e-4), sol.residual.sharding.spec[0], moves)
"""


@pytest.mark.slow
def test_sharded_data_stay_where_they_are():
    printed = run_python("-c", SHARDED_DATA, JAX_NUM_CPU_DEVICES="4")
    assert printed.splitlines() == ["True True i []"] * 2


@pytest.mark.slow
def test_every_program_on_a_mesh_traces():
    assert run_python(mesh_cases.__file__, JAX_NUM_CPU_DEVICES="4").split() == [*mesh_cases.CASES]


@pytest.mark.parametrize(
    "names",
    [
        "shard_map-second_derivative shard_map-matrix_free_fits explicit-bounded_gradient "
        "explicit-small_fit",
        "shard_map-default_method explicit-arrays_like_x explicit-whole_start "
        "explicit-tall_system explicit-float32_gradient explicit-a_batch",
    ],
)
@pytest.mark.slow
def test_programs_on_a_mesh_give_the_right_answer(names):
    printed = run_python(mesh_cases.__file__, *names.split(), JAX_NUM_CPU_DEVICES="4")
    assert printed.split() == names.split()


WITHOUT_SET_MESH = """
import jax, numpy as np, kaczjax
mesh = jax.make_mesh((4,), "i", (jax.sharding.AxisType.Explicit,))
p = jax.device_put(np.full(400, 8, np.float32), jax.NamedSharding(mesh, jax.P("i")))
for sol in (
    kaczjax.solve(lambda x, p: x**3 - p, p / 8, args=p),
    kaczjax.start(lambda x: x**3 - p, p / 8, "abnkam", atol=1e-4).finish().solution(),
):
    print(sol.success, np.allclose(sol.x, 2), sol.x.sharding.spec[0])
"""


@pytest.mark.slow
def test_an_explicit_mesh_need_not_be_set():
    printed = run_python("-c", WITHOUT_SET_MESH, JAX_NUM_CPU_DEVICES="4")
    assert printed.splitlines() == ["True True i"] * 2


def test_shards_cannot_share_one_system():
    @jax.shard_map(mesh=jax.make_mesh((1,), "i"), in_specs=jax.P("i"), out_specs=jax.P("i"))
    def coupled(p):
        return kaczjax.solve(lambda x: x + jax.lax.psum(x, "i") - p, p).x

    with jax.set_mesh(jax.make_mesh((1,), "i")), pytest.raises(ValueError, match="inside F"):
        coupled(jax.device_put(jnp.ones(4), jax.P("i")))
