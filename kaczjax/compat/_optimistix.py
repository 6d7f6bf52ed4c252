"""Our methods behind optimistix's interface for root finders."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import optimistix as optx

from .._engine.program import Plan, begin, gauge, step
from .._engine.report import report
from .._options import read_plan
from .._solution import Status
from .._transforms import constant


class RootFinder(optx.AbstractRootFinder):
    """See `optimistix_solver`.

    The state holds only our loop's arrays. The problem, with any random key, is rebuilt from `fn`
    in each call, which optimistix makes once while it traces.
    """

    rtol: Any
    atol: Any
    norm: Callable[..., Any]  # diffrax and optimistix expect it; we do not use it
    method: Any
    settings: dict[str, Any]

    def _plan(self, fn: Any, y: Any, args: Any, options: dict[str, Any]) -> Plan:
        settings = dict(self.settings)
        if "lower" in options or "upper" in options:
            settings["bounds"] = (options.get("lower"), options.get("upper"))
        # diffrax passes init_state to reuse a factorisation, which we do not keep.
        if unknown := set(options) - {"lower", "upper", "init_state"}:
            raise ValueError(f"Unknown options {sorted(unknown)}. Known: lower, upper.")
        plan = read_plan(
            lambda y: fn(y, args)[0], y, self.method, atol=self.atol, rtol=self.rtol, **settings
        )
        return plan

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> Any:
        return begin(self._plan(fn, y, args, options)), jax.lax.stop_gradient(y)

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        loop, y0 = state
        plan = constant(self._plan(fn, y0, args, options))
        loop = step(plan, constant(loop))
        y = plan.problem.x.tree(loop.x)
        return y, (loop, y0), fn(y, args)[1]

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        # y is from before the step, so only the state can be trusted.
        loop, y0 = state
        plan = self._plan(fn, y0, args, options)
        done = ~gauge(constant(plan), loop).running
        # optimistix has no room for our statuses; the nearest of its own stands in.
        result = optx.RESULTS.successful
        for failed, code in (
            (loop.status > int(Status.NOISE_LEVEL_REACHED), optx.RESULTS.nonlinear_divergence),
            (loop.status == int(Status.NONFINITE), optx.RESULTS.nonfinite),
            (loop.status < 0, optx.RESULTS.nonlinear_max_steps_reached),
        ):
            result = optx.RESULTS.where(done & failed, code, result)
        return done, result

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        loop, y0 = state
        plan = self._plan(fn, y0, args, options)
        # The steps carry no tangent, so an adjoint that goes through them gets ours from here.
        arrays = report(plan, constant(loop))
        y = plan.problem.x.skeleton.fill(arrays.x)
        return y, fn(y, args)[1], {"status": arrays.status, "passes": arrays.passes}
