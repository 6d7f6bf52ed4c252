"""What `tol` and the options of `scipy.optimize.root` mean, which depends on the method."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import check_number

MINPACK = ("hybr", "lm")
_INEXACT_NEWTON = (
    "broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden", "excitingmixing", "krylov",
)  # fmt: skip
METHODS = (*MINPACK, *_INEXACT_NEWTON, "df-sane")

_LIMITS = {"maxiter": "max_steps", "maxfev": "max_passes"}
_WITHOUT_COUNTERPART = frozenset({
    "M", "band", "col_deriv", "diag", "disp", "eps", "eta_strategy", "factor", "fnorm", "gtol",
    "jac_options", "line_search", "nit", "sigma_0", "sigma_eps", "tol_norm",
})  # fmt: skip


class Request(NamedTuple):
    """Every tolerance must hold, except that df-sane adds its two."""

    fatol: float = math.inf
    ftol: float = math.inf  # times the first residual
    xatol: float = math.inf
    xtol: float = math.inf  # times x
    is_sum: bool = False
    order: float = 2  # of the norm

    @property
    def bounds_step(self) -> bool:
        return min(self.xatol, self.xtol) < math.inf

    @property
    def bounds_residual(self) -> bool:
        return min(self.fatol, self.ftol) < math.inf

    def norm(self, values: Any) -> float:
        sizes = np.abs(np.ravel(values))
        unit = float(sizes.max())
        return (
            unit * float(np.linalg.norm(sizes / unit, self.order)) if 0 < unit < math.inf else unit
        )

    def most_residual(self, first_residual: Any) -> float:
        relative = _times(self.ftol, self.norm(first_residual))
        return self.fatol + relative if self.is_sum else min(self.fatol, relative)

    def most_step(self, x: Any) -> float:
        return min(self.xatol, _times(self.xtol, self.norm(x)))


def _times(tolerance: float, size: float) -> float:
    return tolerance * size if tolerance < math.inf and size < math.inf else math.inf


def read_options(
    name: str | None, tol: Any, options: dict[str, Any], is_square: bool
) -> tuple[Request, dict[str, Any], list[str]]:
    """The tolerances, our own arguments, and warnings of where we differ from SciPy."""
    given: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    differences = []
    for option, value in options.items():
        if value is None and (option in _LIMITS or option in Request._fields[:4]):
            continue
        if option in Request._fields[:4]:
            given[option] = _tolerance(option, value)
        elif option in _LIMITS:
            settings |= {_LIMITS[option]: value} if value else {}
            if not value and name in METHODS and name not in MINPACK:
                differences.append(f"{option}=0 leaves the default limit, as it does for 'hybr'.")
            if value and (name, option) == ("lm", "maxiter"):
                differences.append("maxiter counts steps here, not calls; maxfev limits those.")
        elif option not in _WITHOUT_COUNTERPART:
            settings[option] = value
        elif value is not None and value is not False and (name, option) != ("lm", "gtol"):
            differences.append(
                f"The option {option!r} has no counterpart in kaczjax, and is ignored."
            )

    if name == "lm":  # its ftol is on the sum of squares, which we take to rounding level
        given.pop("ftol", None)
    if tol is not None:
        # Where SciPy has no such method, or refuses such a system, tol bounds the residual.
        is_scipys = name in METHODS and (is_square or name == "lm")
        meaning = "fatol" if not is_scipys else "ftol" if name == "df-sane" else "xtol"
        given.setdefault(meaning, _tolerance("tol", tol))
    if name == "df-sane" and given.keys() & {"fatol", "ftol"}:
        return Request(**{"fatol": 0, "ftol": 0} | given, is_sum=True), settings, differences
    if name in _INEXACT_NEWTON and tol is None and given:
        given.setdefault("fatol", float(np.finfo(float).eps) ** (1 / 3))
    return Request(**given, order=math.inf if name in _INEXACT_NEWTON else 2), settings, differences


def _tolerance(name: str, value: Any) -> Any:
    check_number(name, value, "at least 0", lambda v: v >= 0)
    return float(value)
