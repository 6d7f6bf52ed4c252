"""Who is told of a run's progress."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._display.bar import Bar
from .setup import NEVER


@dataclass(frozen=True)
class Watch:
    callback: Callable[[int, float], Any] | None = None
    every: int = 1
    bar: Bar | None = None

    def next_stop(self, steps: Any) -> Any:
        return NEVER if self.callback is None else (steps // self.every + 1) * self.every

    def notify(self, last_steps: Any, steps: Any, passes: Any, norm: Any) -> None:
        if self.bar is not None:
            self.bar.show(int(steps), int(passes), float(norm))
        if self.callback is not None and steps > last_steps and steps % self.every == 0:
            self.callback(int(steps), float(norm))

    def close(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()


UNWATCHED = Watch()
