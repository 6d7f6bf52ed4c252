"""The step-by-step interface, the history, and watching a run."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quiet_solve
from numpy.testing import assert_allclose, assert_array_equal

import kaczjax
from kaczjax import Status, problems


def cubes(x):
    return x**3 - 8


@pytest.mark.parametrize(
    ("method", "system"),
    [
        ("abnkam", problems.PAPER["augmented_rosenbrock"](200)),
        ("mrbnk", problems.PAPER["h_equation"](200)),
        ("auto", problems.SCALABLE["strictly_convex_2"](400)),
        ("auto", problems.STANDARD["freudenstein_roth"]),
    ],
)
@pytest.mark.optimized  # unoptimised code rounds differently in different programs
@pytest.mark.slow
def test_scanning_steps_gives_the_iterates_of_solve(method, system):
    sol = kaczjax.solve(system.F, system.x0, method, history=300)
    run = kaczjax.start(system.F, system.x0, method, history=300)
    run, _ = jax.lax.scan(lambda run, _: (run.step(), None), run, length=int(sol.steps) + 3)
    stepped = run.solution()
    assert run.done
    assert (stepped.status, stepped.steps, stepped.passes) == (sol.status, sol.steps, sol.passes)
    assert_array_equal(stepped.x, sol.x)
    assert_array_equal(stepped.history.residual_norm, sol.history.residual_norm)


@pytest.mark.parametrize("limit", [{"max_steps": 2}, {"max_passes": 60}])
def test_a_run_resumes_where_it_stopped(limit):
    system = problems.SCALABLE["bratu_2d"](400)
    stopped = kaczjax.start(system.F, system.x0, **limit).finish()
    assert stopped.solution().status in (Status.MAX_STEPS, Status.MAX_PASSES)
    resumed = stopped.finish(max_steps=100, max_passes=10**5).solution()
    whole = kaczjax.solve(system.F, system.x0)
    assert resumed.passes == whole.passes
    assert_array_equal(resumed.x, whole.x)
    assert not stopped.solution().success


@pytest.mark.slow
def test_a_run_is_differentiable_only_once_it_has_a_root():
    def after(p, steps):
        run = kaczjax.start(lambda x: x**2 - p, 1.0, "abnkam")
        return jax.lax.scan(lambda run, _: (run.step(), None), run, length=steps)[0].x

    assert jax.grad(after)(4.0, 20) == pytest.approx(0.25)
    assert np.isnan(jax.grad(after)(4.0, 1))


def test_history_describes_the_steps():
    x0 = np.array([1.5, 2.4, 3.0])
    options = {"theta": 0.01, "atol": 1e-9, "history": 200, "known_root": 2}
    sol = kaczjax.solve(cubes, x0, "abnkam", **options)
    history, x, p = jax.device_get(sol.history), x0, np.zeros(3)
    for k in range(6):
        f = cubes(x)
        block = f**2 >= 0.01 * np.max(f**2)
        assert_allclose(history.residual_norm[k], np.linalg.norm(f))
        assert_allclose(history.error[k], np.linalg.norm(x - 2))
        assert history.block_size[k] == block.sum()
        assert history.fallback[k] == (history.momentum[k] == 0)
        p = np.asarray(-history.step_size[k] * 3 * x**2 * f * block + history.momentum[k] * p)
        x = x + p
    assert history.momentum[:6].any()
    assert np.isfinite(history.residual_norm).sum() == int(sol.steps) + 1
    assert np.isfinite(history.step_size).sum() == int(sol.steps)


def test_watching_costs_nothing_when_off():
    program = jax.make_jaxpr(lambda x0: kaczjax.solve(cubes, x0, "abnkam", atol=1e-9))(jnp.ones(3))
    assert "callback" not in str(program)
    assert "scatter" not in str(program)
    assert str(program).count("while[") == 1


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, lambda f: jax.jit(jax.grad(f))])
def test_callback_gets_step_and_residual(transform):
    seen = []

    def solve(p):
        watch = {"callback": lambda *event: seen.append(event), "callback_every": 2}
        return kaczjax.solve(lambda x: x**3 - p, 20.0, "abnkam", **watch).x

    transform(solve)(8.0).block_until_ready()
    jax.effects_barrier()
    sol = kaczjax.solve(cubes, 20.0, "abnkam", history=50)
    steps = range(2, sol.steps + 1, 2)
    assert_allclose(seen, [(k, sol.history.residual_norm[k]) for k in steps], atol=1e-12)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.vmap])
@pytest.mark.slow
def test_progress_bar_opens_and_closes_in_every_call(transform, capsys):
    solve = transform(lambda x0: kaczjax.solve(cubes, x0, "abnkam", progress=True))
    for _ in range(2):
        steps = int(solve(jnp.array([1.0, 30.0])).steps.max())
        jax.effects_barrier()
        last = capsys.readouterr().err.split("\r")[-1]
        assert f"{steps} steps" in last
        assert "residual=" in last
        assert last.endswith("\n")


LONG_SOLVE = """
import time, jax, kaczjax
jax.config.update("jax_enable_x64", True)
system = kaczjax.problems.SCALABLE["troesch"](10**6)
kaczjax.start(system.F, system.x0, linear_solver="krylov", max_steps=1).finish().solution()
try:
    print("solving", flush=True)
    kaczjax.solve(system.F, system.x0, linear_solver="krylov")
except KeyboardInterrupt:
    before = time.process_time()
    time.sleep(0.5)
    print("idle" if time.process_time() - before < 0.25 else "busy")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.optimized
@pytest.mark.slow
def test_ctrl_c_stops_a_solve_that_would_take_hours():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + LONG_SOLVE
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "solving\n"
            time.sleep(3)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=30)[0] == "idle\n"
        finally:
            child.kill()


def test_a_tiny_solve_that_runs_long_is_finished():
    sol = quiet_solve(lambda x: x**2 + 1, 0.3, "abnk2", max_steps=30_000, patience=10**6)
    assert (sol.status, sol.steps) == (Status.MAX_STEPS, 30_000)
