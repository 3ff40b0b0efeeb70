"""The one figure style: Okabe and Ito's palette, which colour-blind readers can tell apart."""

import contextlib
from collections.abc import Iterator
from typing import Any

PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
STYLE: dict[str, Any] = {
    "axes.prop_cycle": f"cycler(color={PALETTE})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "grid.color": "#ebebeb",
    "font.size": 9,
    "image.cmap": "cividis",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
}


@contextlib.contextmanager
def styled_axes(ax: Any = None, *, panels: int = 1, height: float = 3.2) -> Iterator[Any]:
    """Yield the user's axes, or `panels` new ones side by side, with the style in force."""
    import matplotlib as mpl

    with mpl.rc_context(STYLE):  # type: ignore[arg-type]
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(1, panels, figsize=(7.5, height), layout="constrained")[1]
        yield ax
