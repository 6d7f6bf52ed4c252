"""The one thread on which the host factors matrices.

SciPy frees SuperLU's memory only on the thread that took it, and XLA calls from any. A
ThreadPoolExecutor would refuse work once the main thread has ended.
"""

from __future__ import annotations

import atexit
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def on_worker(work: Callable[[dict], T]) -> T:
    """`work(memo)`. What it keeps in the memo may save time, but must change no result."""
    if not _worker.is_alive():  # as while Python exits
        return work({})
    result: Future = Future()
    _jobs.put((work, result))
    return result.result()


def _serve() -> None:
    memo: dict = {}
    for work, result in iter(_jobs.get, None):
        try:
            result.set_result(work(memo))
        except BaseException as error:  # it belongs to the caller, who would wait for ever
            result.set_exception(error)
        del work, result  # and with them the operands


_jobs: queue.SimpleQueue = queue.SimpleQueue()
_worker = threading.Thread(target=_serve, name="kaczjax-superlu", daemon=True)
_worker.start()


@atexit.register
def _dismiss() -> None:
    """If Python cleans up after the thread, SciPy raises an error."""
    _jobs.put(None)
    _worker.join()
