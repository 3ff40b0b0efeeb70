"""How a notebook shows computed prose, tables and figures, in the book's one style."""

import base64
import html
import inspect
import io
from typing import Any

import matplotlib as mpl
import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure
from PIL import Image

from ..results.style import STYLE

DPI = 140
mpl.rcParams.update(STYLE)  # type: ignore[arg-type]


def say(text: str, *, anchor: str = "") -> None:
    """Show Markdown prose. Pass an f-string, so that its numbers are computed.

    A link to the report can land on it by its `anchor`.
    """
    metadata = {"anchor": anchor} if anchor else {}
    display({"text/markdown": inspect.cleandoc(text)}, metadata=metadata, raw=True)


def figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.0, **options: Any
) -> tuple[Figure, Any]:
    """A page-wide figure and its axes; `height` is per row and `options` go to `subplots`."""
    fig = Figure(figsize=(7.5, height * rows), layout="constrained")
    return fig, fig.subplots(rows, columns, **options)


def show(item: Any, caption: str, *, digits: int = 3, fold: bool = False) -> None:
    """Show a figure (or the figure of some axes) or a DataFrame, with a plain-text caption.

    `digits` are a table's decimals, and `fold` closes a long table behind its caption.
    """
    if isinstance(item, pd.DataFrame | pd.Series):
        table = pd.DataFrame(item).to_html(
            float_format=lambda value: f"{value:,.{digits}f}", na_rep="–", border=0
        )
        show_table(table, caption, fold=fold)
        return
    fig = item.figure
    image = base64.b64encode(png(fig)).decode()
    if fig.canvas.manager is not None:
        from matplotlib import pyplot

        pyplot.close(fig)
    width = round(100 * fig.get_figwidth())
    display(
        {"image/png": image}, metadata={"image/png": {"alt": caption, "width": width}}, raw=True
    )
    display({"text/html": f'<p class="caption">{html.escape(caption)}</p>'}, raw=True)


def show_table(table: str, caption: str, *, fold: bool = False, anchor: str = "") -> None:
    """Show an HTML table under its caption."""
    body, title = f'<div class="scroll">{table}</div>', html.escape(caption)
    folded = f'<details class="table"><summary>{title}</summary>{body}</details>'
    plain = f'<p class="caption above">{title}</p>{body}'
    metadata = {"anchor": anchor} if anchor else {}
    display({"text/html": folded if fold else plain}, metadata=metadata, raw=True)


def png(fig: Figure) -> bytes:
    """A figure as a PNG file. A palette makes it a third of the size, with no visible loss."""
    drawn, small = io.BytesIO(), io.BytesIO()
    fig.savefig(drawn, format="tiff", dpi=DPI)
    image = Image.open(drawn).convert("RGB")
    image.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(small, "png")
    return small.getvalue()
