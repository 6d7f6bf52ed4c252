"""Keep Ctrl-C out of callbacks, where JAX would turn it into an error of its own."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def deferred_interrupt(is_needed: bool) -> Iterator[None]:
    """An interrupt takes effect when the block ends."""
    handler = signal.getsignal(signal.SIGINT) if is_needed else None
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[tuple] = []
    signal.signal(signal.SIGINT, lambda *event: caught.append(event))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught:
        handler(*caught[0])
