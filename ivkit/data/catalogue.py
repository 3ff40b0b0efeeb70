"""The catalogue of published studies: each one's data, model, credit and printed estimate."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import check_choice
from ..files.reader import read
from ..model.model import Model
from . import datasets
from .files import CATALOGUE, locate


@dataclass(frozen=True, repr=False)
class Study:
    """One published specification, ready to fit.

    Attributes
    ----------
    name, title, question : its key in `studies`, a short title, and the effect that it estimates.
    model, data, formula : the `Model`, and the frame and formula that it was made from.
    term : the name of the coefficient of interest.
    options : the source's covariance, as keywords: ``ivkit.tsls(study.model, **study.options)``.
    published : the printed ``estimate`` and ``std_error`` as text, with their ``method``,
        ``source`` and ``kind``. It is empty if we know of none.
    credit, note : whom to cite and whose copy this is; and how the specification was chosen.
    """

    name: str
    title: str
    question: str
    model: Model
    data: pd.DataFrame
    formula: str
    term: str
    options: dict[str, Any]
    published: dict[str, str]
    credit: str
    note: str

    def __repr__(self) -> str:
        lines = [f"{self.title}: the effect of {self.question}", self.credit, self.note]
        if self.published:
            lines.append("Published estimate: {estimate}, from {source}.".format(**self.published))
        return "\n".join(line for line in lines if line)


def studies() -> pd.DataFrame:
    """List the published studies that `study` can load, by name. This needs no download.

    ``estimate`` and ``std_error`` are as printed, model-transcribed. ``kind`` is "paper" for the
    authors' own table, "peer" for the public output of other software, and "second-hand" for a
    copy that we could not trace. ``fetch`` is the name to give to ``ivkit data fetch``.

    >>> print(*studies().loc["card1995", ["estimate", "kind"]])
    0.1315 second-hand
    """
    rows = {}
    for name, entry in CATALOGUE["studies"].items():
        published = entry.get("published", {})
        rows[name] = {
            "title": entry["title"],
            "citation": entry["citation"],
            "question": entry["question"],
            "estimate": float(published.get("estimate", "nan")),
            "std_error": float(published.get("std_error", "nan")),
            "kind": published.get("kind", ""),
            "source": published.get("source", ""),
            "copy": entry["copy"],
            "fetch": _DOWNLOADS.get(entry["data"], "studies"),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("study")


def study(name: str) -> Study:
    """Load a published study by its name in `studies`: its model, covariance and credit.

    A study whose data are not on this computer raises `MissingDataError`, which says what to fetch.

    >>> import ivkit
    >>> card = study("card1995")
    >>> fit = ivkit.tsls(card.model, **card.options)
    >>> print(f"{fit.params[card.term]:.4f}", card.published["estimate"])
    0.1315 0.1315
    """
    check_choice("study", name, list(CATALOGUE["studies"]))
    entry = CATALOGUE["studies"][name]
    if entry["data"] in _LOADERS:
        data = _LOADERS[entry["data"]]()
    else:
        data = read(locate("studies", f"studies/{entry['data']}"))
    if "rows" in entry:
        data = data.query(entry["rows"])
    formula = _spell_out(entry["formula"], data)
    published = {}
    if "published" in entry:
        published = {"method": "tsls", **entry["published"]}
    return Study(
        name=name,
        title=entry["title"],
        question=entry["question"],
        model=Model.from_formula(formula, data, **entry.get("model", {})),
        data=data,
        formula=formula,
        term=entry["term"],
        options=dict(entry["fit"]),
        published=published,
        credit=f"{entry['citation']}. Data from the copy in {entry['copy']}.",
        note=entry.get("note", ""),
    )


def _spell_out(formula: str, data: pd.DataFrame) -> str:
    """The formula with ``z*`` written as the sum of the columns z0, z1 and so on."""

    def numbered(found: re.Match[str]) -> str:
        return " + ".join(name for name in data if re.fullmatch(rf"{found[1]}\d+", name))

    return re.sub(r"(?<= )([a-z])\*(?=[ \]])", numbered, formula)


def _china_shock() -> pd.DataFrame:
    """The commuting zones, with their shares as the columns s0 to s769."""
    shares = datasets.autor_dorn_hanson_shares()
    shares = shares.set_axis([f"s{j}" for j in range(shares.shape[1])], axis="columns")
    return datasets.autor_dorn_hanson().join(shares)


def _road_congestion() -> pd.DataFrame:
    """A row for each city and decade, for the cities that had an interstate highway in 1983."""
    cities = read(locate("studies", "studies/duranton_turner2011.dta")).copy()
    cities = cities[cities["l_ln_km_IH_83"] != 0]
    decades = []
    for year, census, survey in (("83", "80", 1976), ("93", "90", 1992), ("03", "00", 1992)):
        decade = cities.assign(
            year=year,
            l_vmt=cities[f"l_vmt_IH_{year}"],
            l_ln=cities[f"l_ln_km_IH_{year}"],
            l_pop=cities[f"l_pop{census}"],
            sprawl=cities[f"sprawl_{survey}"],
        )
        decades.append(decade)
    return pd.concat(decades, ignore_index=True)


def _eminent_domain() -> pd.DataFrame:
    """y, d, and the controls x and instruments z that hdm's vignette keeps: means above 0.05."""
    matrices = datasets.r_object(locate("studies", "studies/EminentDomain.rda"))["logGDP"]
    columns = {name: np.asarray(matrices[name]).ravel() for name in ("y", "d")}
    for letter in ("x", "z"):
        for j, column in enumerate(np.asarray(matrices[letter]).T):
            if column.mean() > 0.05 and np.ptp(column) > 0:
                columns[f"{letter}{j}"] = column
    return pd.DataFrame(columns)


_LOADERS: dict[str, Callable[[], pd.DataFrame]] = {
    "card": datasets.card,
    "mroz": datasets.mroz,
    "yogo": lambda: datasets.yogo("USA"),
    "angrist_krueger": datasets.angrist_krueger,
    "bail": datasets.bail,
    "patents": datasets.patents,
    "china_shock": _china_shock,
    "road_congestion": _road_congestion,
    "eminent_domain": _eminent_domain,
}
# What to fetch for the data that are not among the files of "studies".
_DOWNLOADS = {
    "card": "",
    "mroz": "",
    "yogo": "yogo",
    "angrist_krueger": "angrist_krueger",
    "bail": "bail",
    "patents": "patents",
    "china_shock": "autor_dorn_hanson",
}
