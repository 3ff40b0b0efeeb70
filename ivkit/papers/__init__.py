"""The five papers: designs, printed numbers, and conventions that only match a table."""

from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import pandas as pd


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
KEYS = ["table", "design", "estimator", "statistic"]


def published(paper: str) -> pd.DataFrame:
    """A paper's printed numbers, model-transcribed from a scan, indexed by `KEYS`.

    ``printed`` is the text as transcribed, which may be a fraction, and ``value`` its number.
    """
    path = Path(__file__).parent / paper / "published.csv"
    if paper in PAPERS and path.is_file():
        frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    else:
        frame = pd.DataFrame(columns=[*KEYS, "value", "rounding", "status", "note"])
    frame["printed"] = frame["value"]
    for column in ("value", "rounding"):
        frame[column] = [float(Fraction(text)) if text else float("nan") for text in frame[column]]
    return frame.set_index(KEYS)


def inventory(paper: str) -> pd.DataFrame:
    """A paper's numbered results, tables and figures, indexed by name, in the paper's order.

    ``statement`` says what each is about, and ``reason`` why it, or a part of it, has no check.
    """
    path = Path(__file__).parent / paper / "inventory.csv"
    if paper in PAPERS and path.is_file():
        return pd.read_csv(path, dtype=str, keep_default_na=False, index_col="result")
    return pd.DataFrame(columns=["result", "statement", "reason"]).set_index("result")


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
