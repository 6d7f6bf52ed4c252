"""Name the rule that F lacks, at the moment when a derivative turns out to need it."""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# A jvp rule cannot know whether its result will be transposed. This identity finds out.
_forward_only = Primitive("forward_only")


def forward_only(tree: Any) -> Any:
    """The tree, but reverse-mode differentiation through it is an error that says why."""
    return jax.tree.map(_forward_only.bind, tree)


def _refuse(*_: Any) -> Any:
    raise TypeError(
        "Reverse-mode differentiation of a root needs the vjp of F, but F has no reverse-mode "
        "rule (does it use lax.while_loop?). Use jax.jvp or jax.jacfwd, or give F a jax.custom_vjp."
    )


_forward_only.def_impl(lambda tangent: tangent)
_forward_only.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_forward_only, lambda _, tangent: [tangent])
batching.defvectorized(_forward_only)
ad.deflinear2(_forward_only, _refuse)
