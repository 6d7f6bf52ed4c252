"""What Newton's steps and the default rule's corrections share."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def stretch(is_in_line: Array, length: Array, last_length: Array, last: Any, most: Any) -> Array:
    """Adapt steps that shrink along a line, as Newton's do near a root of multiplicity k.

    There the `length` of Newton's step is 1 / s - 1 / k times that of the last one taken, which was
    stretched by s = `last`. Stretching by k itself (Schröder's method) would land on the singular
    point. With an infinite slope k is below 1: the steps swing, and `length` is negative.
    """
    multiplicity = last * last_length / (last_length - last * length)
    is_steady = ((multiplicity > 1.6) & (multiplicity < 7)) | (
        (multiplicity > 0.2) & (multiplicity < 0.7)
    )
    return jnp.where(is_in_line & is_steady, jnp.minimum(0.95 * multiplicity, most), 1)
