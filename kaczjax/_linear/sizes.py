"""When a Jacobian is small enough to form."""

import jax

MOST_UNKNOWNS = 100
MOST_ENTRIES = 2**28  # on request. That is two gigabytes, of which a solve holds a few
_MOST_ENTRIES_OF_A_SMALL_ONE = 2**20
_MOST_ENTRIES_AS_LAST_RESORT = 2**22
_FEW_COLUMNS = 16  # however tall, no more memory than the vectors of a Krylov solve


def is_small(m: int, n: int, most_unknowns: int = MOST_UNKNOWNS) -> bool:
    return n <= most_unknowns and (
        n <= _FEW_COLUMNS or m * n <= max(_MOST_ENTRIES_OF_A_SMALL_ONE, n * n)
    )


def fits_in_memory(m: int, n: int) -> bool:
    return m * n <= _MOST_ENTRIES_AS_LAST_RESORT


def may_fall_back(m: int, n: int) -> bool:
    """Whether to form a matrix on which Krylov solves fail.

    On several devices the vectors may be sharded, and the mere option would gather them.
    """
    return fits_in_memory(m, n) and jax.device_count() == 1
