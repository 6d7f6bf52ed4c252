"""Our methods behind optimistix's interface for root finders."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import optimistix as optx

from .._driver.program import begin
from .._driver.report import solution_of
from .._driver.run import resume
from .._driver.setup import Setup
from .._entry import public
from .._solution import Status
from .._solve import setup_of
from .._transforms import constant


class RootFinder(optx.AbstractRootFinder):
    """See `optimistix_solver`.

    The state holds only our loop's arrays. The problem, with any random key, is rebuilt from `fn`
    in each call, which optimistix makes once while it traces.
    """

    rtol: Any
    atol: Any
    norm: Callable[..., Any]
    method: Any
    settings: dict[str, Any]
    is_relative_to_y: bool = False  # rtol is, as in optimistix's own solvers

    def _setup(self, fn: Any, y: Any, args: Any, options: dict[str, Any]) -> Setup:
        settings = dict(self.settings)
        if "lower" in options or "upper" in options:
            settings["bounds"] = (options.get("lower"), options.get("upper"))
        # diffrax passes init_state to reuse a factorisation, which we do not keep.
        if unknown := set(options) - {"lower", "upper", "init_state"}:
            raise ValueError(f"Unknown options {sorted(unknown)}. Known: lower, upper.")
        settings |= {"atol": self.atol, "rtol": self.rtol}
        if self.is_relative_to_y and self.rtol is not None:
            atol = 0 if self.atol is None else self.atol
            settings |= {"atol": atol + self.rtol * self.norm(constant(y)), "rtol": None}
        return setup_of(lambda y: fn(y, args)[0], y, self.method, False, **settings)

    @public
    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> Any:
        return begin(constant(self._setup(fn, y, args, options))), constant(y)

    @public
    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        run, y0 = state
        setup = constant(self._setup(fn, y0, args, options))
        run = resume(setup, run, run.state.unpack().steps + 1)
        y = setup.system.equations.x_tree(setup.system.x.unpack(run.state.unpack().x))
        return y, (run, y0), fn(y, args)[1]

    @public
    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        # y is from before the step, so only the state can be trusted.
        loop, y0 = state[0].state.unpack(), state[1]
        setup = self._setup(fn, y0, args, options)
        done = ~loop.can_go_on(setup.limits)
        # optimistix has no room for our statuses; the nearest of its own stands in.
        result = optx.RESULTS.successful
        for failed, code in (
            (loop.status > int(Status.NOISE_LEVEL_REACHED), optx.RESULTS.nonlinear_divergence),
            (loop.status == int(Status.NONFINITE), optx.RESULTS.nonfinite),
            (loop.status < 0, optx.RESULTS.nonlinear_max_steps_reached),
        ):
            result = optx.RESULTS.where(done & failed, code, result)
        return done, result

    @public
    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        run, y0 = state
        setup = self._setup(fn, y0, args, options)
        # The steps carry no tangent, so an adjoint that goes through them gets ours from here.
        solution = solution_of(setup, constant(run.state))
        stats = {"status": solution.status, "passes": solution.passes}
        return solution.x, fn(solution.x, args)[1], stats
