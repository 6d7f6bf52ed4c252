"""The numeric options of methods. A name means the same in every method that has it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._inputs.checks import as_count, as_scalar, check_count, check_number
from ..._inputs.names import unknown
from ..inputs.linear_solver import LINEAR_SOLVERS

_NUMBERS: dict[str, tuple[str, Callable[[float], bool]]] = {
    "theta": ("in (0, 1]", lambda v: 0 < v <= 1),
    "alpha": ("positive and finite", lambda v: 0 < v < math.inf),
    "beta": ("in [0, 1)", lambda v: 0 <= v < 1),
    "beta_max": ("at least 0", lambda v: v >= 0),
    "delta_tol": ("in [0, 1]", lambda v: 0 <= v <= 1),
    "inner_rtol": ("in [0, 1)", lambda v: 0 <= v < 1),
    "damping": ("finite and not negative", lambda v: 0 <= v < math.inf),
    "max_growth": ("at least 1", lambda v: v >= 1),
    "min_gain": ("in (0, 1)", lambda v: 0 < v < 1),
    "flow": ("-1, 0 or 1", lambda v: v in (-1, 0, 1)),
    "balance": ("True or False", lambda v: v in (0, 1)),
}
_LEAST_COUNTS = {"patience": 1, "dense_limit": 0}


def check_options(method: Any) -> None:
    for name, value in vars(method).items():
        if value is None and method.__dataclass_fields__[name].default is None:
            continue
        if name in _NUMBERS:
            check_number(name, value, *_NUMBERS[name])
        elif name in _LEAST_COUNTS:
            check_count(name, value, _LEAST_COUNTS[name])
        elif name == "linear_solver" and not (isinstance(value, str) and value in LINEAR_SOLVERS):
            raise ValueError(unknown(name, str(value), LINEAR_SOLVERS))


def typed_options(method: Any, dtype: np.dtype) -> dict[str, Any]:
    """The traced numbers in fixed types, so that new values share a compiled loop."""
    given = {name: value for name, value in vars(method).items() if value is not None}
    typed = {name: as_scalar(value, dtype) for name, value in given.items() if name in _NUMBERS}
    return typed | ({"patience": as_count(given["patience"])} if "patience" in given else {})
