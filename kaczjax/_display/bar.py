"""The progress bar."""

import warnings
from typing import Any

from .._extras import require


class Bar:
    """A tqdm bar that opens on first use, so that a jitted solve gets a new one in every call."""

    def __init__(self) -> None:
        with warnings.catch_warnings():  # without ipywidgets tqdm warns, then draws text
            warnings.filterwarnings("ignore", "IProgress not found")
            self._tqdm = require("tqdm.auto", "progress").tqdm
        self._bar: Any = None

    def show(self, steps: int, passes: int, residual_norm: float) -> None:
        if self._bar is None:
            self._bar = self._tqdm(desc="kaczjax", unit=" steps", miniters=0)
        self._bar.set_postfix(residual=f"{residual_norm:.2e}", passes=str(passes), refresh=False)
        self._bar.update(max(steps - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
