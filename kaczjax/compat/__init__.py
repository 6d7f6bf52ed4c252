"""Adapters to SciPy, optax and optimistix."""

from collections.abc import Callable
from typing import Any

from .._extras import require
from ._optax import abnkam
from ._scipy import root

__all__ = ["abnkam", "optimistix_solver", "root"]


def optimistix_solver(
    method: Any = "auto",
    *,
    rtol: float | None = None,
    atol: float | None = None,
    norm: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Any:
    """An `optimistix.AbstractRootFinder`, for `root_find` and diffrax's implicit solvers.

    Args:
        method: As in `kaczjax.solve`.
        rtol: As in `kaczjax.solve`: the tolerances bound the residual's 2-norm, where those of
            optimistix's own solvers also bound the step. With neither, the default rule applies.
        atol: See `rtol`.
        norm: Makes `rtol` relative to y and not to F(y0): the residual's 2-norm must be at most
            atol + rtol norm(y0). `diffrax.with_stepsize_controller_tols` passes it.
        **options: Other arguments of `kaczjax.start`, and the method's options.

    >>> import optimistix
    >>> solver = kaczjax.compat.optimistix_solver("abnkam")
    >>> round(float(optimistix.root_find(lambda y, a: y**2 - a, solver, 1.0, 9.0).value), 4)
    3.0
    """
    optimistix = require("optimistix", "optimistix")
    from ._optimistix import RootFinder

    return RootFinder(rtol, atol, norm or optimistix.two_norm, method, options, norm is not None)
