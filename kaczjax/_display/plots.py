"""Draw histories and branches with matplotlib."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._extras import require

_PANELS = {
    "residual_norm": "|F(x)|",
    "error": "error",
    "momentum": "momentum",
    "block_size": "block size",
}
_MOST_MEMBERS = 20  # of a batch


def plot_histories(histories: Mapping[str, Any]) -> Any:
    """Each value is a `History`, or None if the solve kept none."""
    pyplot = require("matplotlib.pyplot", "plot")
    if any(history is None for history in histories.values()):
        raise ValueError("There is no history to plot. Solve with history=N to record N steps.")
    first = next(iter(histories.values()))
    panels = [name for name in _PANELS if getattr(first, name) is not None]
    size = (3.4 * len(panels), 3.1)
    figure, row = pyplot.subplots(1, len(panels), figsize=size, layout="constrained", sharex=True)
    lengths = []
    for number, (label, history) in enumerate(histories.items()):
        for axes, name in zip(row, panels, strict=True):
            values = np.asarray(getattr(history, name))
            members = values.reshape(-1, values.shape[-1])[:_MOST_MEMBERS]
            length = int(np.isfinite(members).sum(axis=1).max())
            dots = name in ("momentum", "block_size")  # these jump from step to step
            style = {"marker": ".", "markersize": 4, "linestyle": "" if dots else "-"}
            if length > 60 and not dots:
                style["marker"] = ""
            axes.plot(members.T, color=f"C{number}", **style)[0].set_label(label)
            lengths.append(max(length, 1))

    for axes, name in zip(row, panels, strict=True):
        axes.set(xlabel="step", ylabel=_PANELS[name])
        is_positive = any(np.any(np.asarray(getattr(h, name)) > 0) for h in histories.values())
        if name != "momentum" and is_positive:
            axes.set_yscale("log", nonpositive="mask")
        axes.xaxis.get_major_locator().set_params(integer=True)
    if max(lengths) > 30 * min(lengths):  # or the short runs would vanish
        row[0].set_xscale("symlog", linthresh=1)
        row[0].set_xlim(left=0)
    row[0].legend(fontsize="small")
    return _shown_once(pyplot, figure)


def plot_branches(points: tuple[Any, Any], folds: tuple[Any, Any], label: str) -> Any:
    """Each pair has parameters and heights, perhaps for a batch."""
    pyplot = require("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(figsize=(5, 3.4), layout="constrained")

    def columns(values: Any) -> Any:
        return np.reshape(values, (-1, values.shape[-1]))[:_MOST_MEMBERS].T

    axes.plot(*map(columns, points), marker=".", markersize=3)
    axes.plot(*map(np.ravel, map(columns, folds)), "ko", fillstyle="none", label="fold")
    axes.set(xlabel="parameter", ylabel=label)
    if np.isfinite(folds[0]).any():
        axes.legend(fontsize="small")
    return _shown_once(pyplot, figure)


def _shown_once(pyplot: Any, figure: Any) -> Any:
    if "inline" in pyplot.get_backend():  # Jupyter would show it twice
        pyplot.close(figure)
    return figure
