"""Make ivkit/data/shipped from the files that linearmodels and statsmodels install.

    python tests/data/make_shipped.py

Cells are copied as text, so no number is rounded. Columns that no loader reads are left out.
"""

import bz2
import importlib.util
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parents[2] / "ivkit" / "data" / "shipped"
ORIGINS = {
    "card": ("linearmodels", "card/card.csv.bz2", "^(?!Unnamed)"),
    "mroz": ("linearmodels", "mroz/mroz.csv.bz2", "^(?!Unnamed)"),
    "french": ("linearmodels", "french/french.csv.bz2", "^(dates|MktRF|RF)$"),
    "macrodata": (
        "statsmodels",
        "macrodata/macrodata.csv",
        "^(year|quarter|realcons|cpi|tbilrate|pop)$",
    ),
}


def original(name, **options):
    """The columns that we use, read from the package that they come from."""
    package, file, columns = ORIGINS[name]
    path = Path(importlib.util.find_spec(package).origin).parent / "datasets" / file
    return pd.read_csv(path, **options).filter(regex=columns)


if __name__ == "__main__":
    for name in ORIGINS:
        text = original(name, dtype=str, na_filter=False).to_csv(index=False, lineterminator="\n")
        (FOLDER / f"{name}.csv.bz2").write_bytes(bz2.compress(text.encode()))
