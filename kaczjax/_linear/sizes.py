"""When a Jacobian is small enough to form, by its entries."""

MOST_UNKNOWNS = 100
ON_REQUEST = 2**28  # two gigabytes, of which a solve holds a few
TINY = MOST_UNKNOWNS**2  # all that the paper's methods ever form, and only for a derivative
# A compiled program reserves its memory whether or not a run needs it. So a last resort is small,
# unless it is compiled only when a run reaches it.
RESERVED = 2**18
IF_NEEDED = 2**22

_SMALL, _SMALL_FIT, _SMALL_IF_NARROW = 2**20, 2**24, 2**26
_FEW_COLUMNS = 16  # about as much memory as the vectors of a Krylov solve


def is_small(m: int, n: int, most_unknowns: int, is_fit: bool) -> bool:
    """Whether to form it from the start. Fits tend to be ill conditioned, and so get more room."""
    most = _SMALL_IF_NARROW if n <= _FEW_COLUMNS else _SMALL_FIT if is_fit else _SMALL
    return n <= most_unknowns and m * n <= max(most, n * n)
