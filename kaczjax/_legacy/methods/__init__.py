"""The registry of methods. Use them through the top-level package; this one is internal."""

import dataclasses
from collections.abc import Collection
from typing import Any

from ..._inputs.names import unknown, unknown_argument
from ._auto import Auto
from ._averaged import ABNK, ABNK2, ABNKAm, ABNKm
from ._contract import Method
from ._levenberg_marquardt import LevenbergMarquardt
from ._newton import Newton
from ._projected import MRBNK, RBCNK
from ._pytree import all_options
from ._rows import MRNK, NGRK, NK, NRK, NURK, NGRKm
from ._spectral import Spectral

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (
        *(Auto, Newton, LevenbergMarquardt, Spectral),
        *(ABNKAm, ABNKm, ABNK2, ABNK, MRBNK, RBCNK, NGRKm, NGRK, MRNK, NRK, NURK, NK),
    )
}


# Other libraries' solvers, by the nearest of ours.
_NEAREST = {
    "auto": "hybr broyden broyden1 broyden2 anderson linearmixing diagbroyden excitingmixing "
    "dogleg bisection brentq",
    "newton": "krylov newtonkrylov newtonraphson chord",
    "levenberg-marquardt": "lm trf gaussnewton",
    "spectral": "dfsane",
}


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _named(name: str) -> type[Method]:
    for own, kind in METHODS.items():
        if _plain(own) == _plain(name):
            return kind
    nearest = [own for own, names in _NEAREST.items() if _plain(name) in names.split()]
    hint = f"The nearest of ours is {nearest[0]!r}." if nearest else ""
    raise ValueError(unknown("method", name, METHODS, hint))


def resolve(method: Any, options: dict[str, Any], arguments: Collection[str] = ()) -> Method:
    """The method object for a name or an object, with `options` applied.

    A stray option may have been meant for one of the caller's `arguments`.
    """
    method = _named(method) if isinstance(method, str) else method
    kind: Any = method if isinstance(method, type) else type(method)
    if not issubclass(kind, Method):
        hint = " Pass further arguments of F as args=..." * isinstance(method, tuple)
        raise TypeError(
            f"method must be a name or an object such as ABNKAm(), not {method!r}.{hint}"
        )
    for option in options:
        if option not in all_options(kind):
            owners = [name for name, other in METHODS.items() if option in all_options(other)]
            hint = f"It is an option of {', '.join(owners)}." if owners else ""
            known = [*arguments, *all_options(kind)]
            raise unknown_argument(option, f"a solve by {kind.name!r}", known, hint)
    if method is kind:
        return kind(**options)
    return dataclasses.replace(method, **options) if options else method
