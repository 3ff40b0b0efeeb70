"""The five papers: designs, printed numbers, and conventions that only match a table."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .transcripts import KEYS as KEYS
from .transcripts import read_inventory, read_published


class Paper(NamedTuple):
    """How the book names a paper, and the version of it that was checked."""

    authors: str
    topic: str
    version: str = ""


PAPERS = {
    "velasco_wang": Paper(
        "Velasco and Wang", "A continuum of instruments (WCIV)", "draft of 22 August 2024"
    ),
    "cho_phillips": Paper(
        "Cho and Phillips",
        "Infinite-dimensional GMM",
        "Cowles Foundation Discussion Paper 2525, May 2026",
    ),
    "kuersteiner_okui": Paper(
        "Kuersteiner and Okui", "Averaging first stages", "draft of April 2009"
    ),
    "hsu_kuan": Paper(
        "Hsu and Kuan", "Fourier moments for nonlinear models", "draft of 29 March 2008"
    ),
    "cai_li": Paper("Cai and Li", "Functional coefficients", "Statistics and Its Interface, 2008"),
}


def published(paper: str) -> pd.DataFrame:
    """A paper's printed numbers, model-transcribed from a scan, indexed by `KEYS`.

    ``printed`` is the text as transcribed, which may be a fraction, and ``value`` its number.
    """
    return read_published(_file(paper, "published.csv"))


def inventory(paper: str) -> pd.DataFrame:
    """A paper's numbered results, tables and figures, indexed by name, in the paper's order.

    ``statement`` says what each is about, and ``reason`` why it, or a part of it, has no check.
    """
    return read_inventory(_file(paper, "inventory.csv"))


def _file(paper: str, name: str) -> Path | None:
    """Where a paper's file is. A reader's paper keeps it beside its notebooks.

    A build runs in or just above the workbook, and JupyterLab and nbval in the notebook's folder.
    """
    if paper in PAPERS:
        return Path(__file__).parent / paper / name
    if paper == "guide":
        return None
    here = Path.cwd()
    folders = [here / "notebooks" / paper, here / paper]
    folders += [folder for folder in [here, *here.parents] if folder.name == paper]
    return next((folder / name for folder in folders if (folder / name).is_file()), None)


def parse_design(design: str) -> dict[str, int | float | str]:
    """Turn ``"model=M1;n=250"`` into ``{"model": "M1", "n": 250}``."""

    def typed(text: str) -> int | float | str:
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                continue
        return text

    pairs = (item.split("=", 1) for item in design.split(";") if "=" in item)
    return {name: typed(text) for name, text in pairs}
