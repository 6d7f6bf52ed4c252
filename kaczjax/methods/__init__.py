"""The registry of methods. Use them through the top-level package; this one is internal."""

import dataclasses
from typing import Any

from .._inputs.checks import unknown
from ._auto import Auto
from ._averaged import ABNK, ABNK2, ABNKAm, ABNKm
from ._contract import Method
from ._levenberg_marquardt import LevenbergMarquardt
from ._newton import Newton
from ._projected import MRBNK, RBCNK
from ._rows import MRNK, NGRK, NK, NRK, NURK, NGRKm
from ._spectral import Spectral

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (
        *(Auto, Newton, LevenbergMarquardt, Spectral),
        *(ABNKAm, ABNKm, ABNK2, ABNK, MRBNK, RBCNK, NGRKm, NGRK, MRNK, NRK, NURK, NK),
    )
}


def resolve(method: Any, options: dict[str, Any]) -> Method:
    """The method object for a name or an object, with `options` applied."""
    if isinstance(method, str):
        name = method.lower().replace("_", "-")
        if name not in METHODS:
            raise ValueError(unknown("method", method, METHODS))
        method = METHODS[name]
    kind: Any = method if isinstance(method, type) else type(method)
    if not issubclass(kind, Method):
        raise TypeError(f"method must be a name or an object such as ABNKAm(), not {method!r}.")
    for option in options:
        if option not in _options(kind):
            owners = [name for name, other in METHODS.items() if option in _options(other)]
            hint = f" It is an option of {', '.join(owners)}." if owners else ""
            raise TypeError(unknown(f"{kind.name} option", option, _options(kind)) + hint)
    if method is kind:
        return kind(**options)
    return dataclasses.replace(method, **options) if options else method


def _options(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]
