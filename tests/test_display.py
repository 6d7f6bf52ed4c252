"""Solutions and comparisons, as people see them."""

import dataclasses
import math
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest
from helpers import quiet_solve, run_python
from numpy.testing import assert_array_equal

import kaczjax
from kaczjax.__main__ import main


def square_root(p, **options):
    return quiet_solve(lambda x: x**2 - p, 1.0, "abnkam", max_steps=30, history=40, **options)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_solution_is_a_short_immutable_record():
    sol = square_root(4.0)
    assert repr(sol).startswith("Solution(method=abnkam, status=CONVERGED")
    assert len(repr(sol)) < 120
    assert "<td" in sol._repr_html_()
    assert sol.raise_if_failed() is sol
    with pytest.raises(dataclasses.FrozenInstanceError):
        sol.x = 0


def test_a_batch_is_summarised():
    batch = jax.vmap(square_root)(jnp.array([4.0, -3.0, 9.0]))
    assert "2 CONVERGED + 1 MAX_STEPS" in repr(batch)
    assert "first failure is at [1]" in batch._repr_html_()
    assert len(batch.plot().axes[0].lines) == 3
    with pytest.raises(kaczjax.SolveError, match="Raise max_steps"):
        batch.raise_if_failed()


def test_a_message_needs_values():
    assert "Solution" in repr(jax.eval_shape(square_root, 4.0))
    with pytest.raises(TypeError, match="not available inside jit"):
        jax.jit(lambda p: square_root(p).message)(4.0)


def test_plot_draws_the_history():
    sol = square_root(4.0, known_root=2)
    axes = sol.plot().axes
    assert [a.get_ylabel() for a in axes] == ["|F(x)|", "error", "momentum", "block size"]
    assert_array_equal(axes[0].lines[0].get_ydata(), sol.history.residual_norm)
    with pytest.raises(ValueError, match="history=N"):
        kaczjax.solve(lambda x: x - 1, 0, "abnkam").plot()


def test_compare_shows_a_failure_as_a_failure():
    system = kaczjax.problems.PAPER["augmented_rosenbrock"](200)
    methods = ["abnkam", kaczjax.ABNKAm(patience=900), "abnk2"]
    result = kaczjax.compare(system.F, system.x0, methods, atol=1e-6, rtol=1e-8, max_steps=500)
    assert list(result) == ["abnkam", "abnkam(patience=900)", "abnk2"]
    assert result["abnkam"].solution.steps == 24
    assert result.speedup("abnkam") == 1
    assert math.isnan(result.speedup("abnk2"))
    assert "FAILED: MAX_STEPS" in str(result).splitlines()[-1]
    assert result._repr_html_().count("FAILED") == 1
    assert len(result.plot().axes[0].lines) == 3


def test_compare_stops_at_the_time_limit():
    endless = {"mine": kaczjax.ABNK2(patience=10**9)}
    result = kaczjax.compare(lambda x: x**2 + 1, 0.3, endless, time_limit=0.1, max_steps=10**9)
    assert "FAILED: time limit" in str(result)


def test_command_line(capsys):
    assert main(["-n", "1e3", "--problem", "h_equation", "--method", "ABNK2"]) == 0
    assert capsys.readouterr().out.split()[-7:-3] == ["h_equation", "1000", "CONVERGED", "45"]
    assert main(["-n", "8", "-p", "augmented_rosenbrock", "-m", "abnk2"]) == 1
    with pytest.raises(SystemExit):
        main(["-n", "6"])
    assert "multiple of 4" in capsys.readouterr().err


IMPORT = """
import sys, jax
before = dict(jax.config.values)
import kaczjax
assert all(jax.config.values[name] == value for name, value in before.items())
optional = {"scipy", "matplotlib", "tqdm", "optimistix", "equinox", "lineax", "diffrax"}
print(sorted(optional & set(sys.modules)))
"""


def test_import_changes_no_setting_and_loads_no_extra():
    assert run_python("-c", IMPORT).strip() == "[]"


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib.pyplot", "plot", lambda: square_root(4.0).plot()),
        ("tqdm.auto", "progress", lambda: square_root(4.0, progress=True)),
        ("optimistix", "optimistix", kaczjax.compat.optimistix_solver),
    ],
)
def test_a_missing_library_names_its_extra(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"kaczjax\[{extra}\]"):
        use()
