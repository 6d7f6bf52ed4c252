"""Show users the pattern that a solve would find."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ._entry import public
from ._inputs.equations import prepare
from ._inputs.layout import PyTree
from ._inputs.probing import pattern_of
from ._transforms import is_traced


@public
def jacobian_pattern(
    F: Callable[..., Any], x0: PyTree, *, args: Any = (), has_aux: bool = False
) -> Any:
    """Where the Jacobian of a square system has entries near x0. The arguments are `solve`'s.

    Returns:
        A SciPy sparse array of booleans, or None if the Jacobian is dense. Rows and columns run
        through the leaves in turn; a complex leaf has its real parts first.

    >>> kaczjax.jacobian_pattern(lambda x: x * x[0], [1.0, 2.0]).toarray().tolist()
    [[True, False], [True, True]]
    """
    equations, start = prepare(F, x0, args if type(args) is tuple else (args,), has_aux)
    if is_traced((equations, start)):
        raise TypeError("jacobian_pattern needs values, so call it outside jit, vmap and grad.")
    rows, columns = equations.signature.f.size, equations.signature.x.size
    if rows != columns:
        raise ValueError(
            f"jacobian_pattern needs a square system, but F has {rows} equations in "
            f"{columns} unknowns."
        )
    return pattern_of(equations, start)
