"""Loaders of real data, each returning a tidy frame. None uses the network."""

import contextlib
import importlib.util
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.errors import IVError, check_choice
from ..core.storage import write_atomically
from .files import YOGO_CHECKSUMS, cache_folder, checksum, locate


def card() -> pd.DataFrame:
    """Card (1995): 3,010 young US men in 1976, from the National Longitudinal Survey.

    Columns include ``lwage`` (log hourly wage), ``educ``, ``exper``, ``expersq``, ``age``, the
    dummies ``black``, ``smsa``, ``south`` and ``reg661`` to ``reg669``, and the instruments
    ``nearc2`` and ``nearc4`` (grew up near a two- or four-year college).

    Data by David Card, as arranged for Wooldridge's textbook and shipped with linearmodels (NCSA
    licence).
    """
    return _shipped("linearmodels", "card/card.csv.bz2")


def mroz() -> pd.DataFrame:
    """Mroz (1987): 753 married US women in 1975, of whom 428 have a wage.

    Columns include ``lwage`` (log hourly wage, missing for those not working), ``educ``,
    ``exper``, ``expersq``, ``age``, and the instruments ``motheduc``, ``fatheduc`` and ``huseduc``.

    Data by Thomas Mroz from the Panel Study of Income Dynamics, as arranged for Wooldridge's
    textbook and shipped with linearmodels (NCSA licence).
    """
    return _shipped("linearmodels", "mroz/mroz.csv.bz2")


def us_quarterly() -> pd.DataFrame:
    """US consumption and returns, 1959Q2 to 2009Q3, indexed by quarter. Needs no download.

    All columns are quarterly logs in decimals: ``dc`` (growth of real total consumption per
    head), ``inflation`` (CPI), ``r`` (real return on last quarter's Treasury bill) and ``s`` (real
    return on the stock market).

    Built from the US federal series that statsmodels ships as ``macrodata`` (public domain) and
    Kenneth French's market return, which linearmodels ships (NCSA licence).
    """
    macro = _shipped("statsmodels", "macrodata/macrodata.csv")
    macro.index = _quarters(macro["year"], macro["quarter"])
    french = _shipped("linearmodels", "french/french.csv.bz2")
    quarter = pd.to_datetime(french["dates"]).dt.to_period("Q")
    market = np.log1p(french["MktRF"] + french["RF"]).groupby(quarter).sum()
    inflation = np.log(macro["cpi"]).diff()
    columns = {
        "dc": np.log(macro["realcons"] / macro["pop"]).diff(),
        "inflation": inflation,
        "r": np.log1p(macro["tbilrate"].shift() / 400) - inflation,
        "s": market - inflation,
    }
    return pd.DataFrame(columns).dropna().rename_axis("quarter")


def angrist_krueger(cohort: str = "1930s") -> pd.DataFrame:
    """Angrist and Krueger (1991): 247,199 US men born in the "1920s", or 329,509 in the "1930s".

    Columns: ``lwage`` (log weekly wage), ``educ``, ``qob`` and ``yob`` (quarter and year of birth,
    integers), ``age``, the dummies ``black``, ``married`` and ``smsa``, the category ``region``,
    and for the 1930s the category ``sob`` (state of birth).

    Extracts of the 1970 and 1980 US censuses by Joshua Angrist and Alan Krueger. The 1920s come
    from J. Anthony Cookson's R package tonymisc (GPL-2), the 1930s from Michal Kolesár's ManyIV
    (GPL-3).
    """
    check_choice("cohort", cohort, ("1920s", "1930s"))
    file = "AK91.rda" if cohort == "1920s" else "ak80.rda"
    raw = _read_r(locate("angrist_krueger", file)).rename(
        columns={"lwklywge": "lwage", "education": "educ", "race": "black", "division": "region"}
    )
    for name in ("qob", "yob"):
        codes, levels = pd.factorize(raw[name])
        raw[name] = np.array([int(float(str(level).lstrip("Q"))) for level in levels])[codes]
    raw["yob"] = 1900 + raw["yob"] % 100
    types = dict.fromkeys(["educ", "qob", "yob"], "int64") | {"age": "float64"}
    types |= dict.fromkeys(["black", "married", "smsa"], "int64")
    types |= {name: "category" for name in ("region", "sob") if name in raw}
    return raw[["lwage", *types]].astype({"lwage": "float64", **types})


def yogo(country: str | None = None) -> pd.DataFrame:
    """Yogo (2004): quarterly data for one country, or for all eleven, complete rows only.

    `country` is AUL, CAN, FR, GER, ITA, JAP, NTH, SWD, SWT, UK or USA. Columns: ``country``,
    ``quarter``, and in logs and decimals ``dc`` (consumption growth), ``rf`` and ``rrf`` (nominal
    and real short rate), ``r`` and ``rr`` (nominal and real stock return), ``inf`` (inflation),
    ``dp`` (dividend-price ratio), and ``z1`` to ``z4`` (dp, rf, inf and dc lagged twice).

    Data by Motohiro Yogo, from the copy in Stuart Lane's repository oidrobust (MIT licence).
    """
    if country is None:
        return pd.concat([yogo(code) for code in YOGO_CHECKSUMS], ignore_index=True)
    check_choice("country", country, list(YOGO_CHECKSUMS))
    frame = pd.read_csv(locate("yogo", f"yogo2004/{country}Q.txt"), sep="\t", na_values=".")
    frame = frame.dropna().reset_index(drop=True)
    date = (10 * frame.pop("DATE")).round()
    frame.insert(0, "quarter", _quarters(date // 10, date % 10))
    frame.insert(0, "country", country)
    return frame


def bea_consumption() -> pd.DataFrame:
    """US national accounts, 1947Q1 to 2021Q2, indexed by quarter.

    Columns: ``nondurables`` and ``services`` (nominal spending, millions of dollars at annual
    rates), ``nondurables_price`` and ``services_price`` (2012 = 100), ``population`` (thousands).

    US Bureau of Economic Analysis, release of 26 August 2021, Tables 2.1, 2.3.4 and 2.3.5. The
    repository that hosts the copy states no licence.
    """
    series = {
        "nondurables": ("T20305-Q", "DNDGRC"),
        "services": ("T20305-Q", "DSERRC"),
        "nondurables_price": ("T20304-Q", "DNDGRG"),
        "services_price": ("T20304-Q", "DSERRG"),
        "population": ("T20100-Q", "B230RC"),
    }
    path = locate("bea_consumption", "Section2All_xls.xlsx")
    sheets = pd.read_excel(path, [sheet for sheet, _ in series.values()], header=7, index_col=2)
    frame = pd.DataFrame(
        {name: sheets[sheet].loc[code].iloc[2:] for name, (sheet, code) in series.items()}
    )
    return frame.astype(float).set_axis(pd.PeriodIndex(frame.index, freq="Q", name="quarter"))


def goyal_welch() -> pd.DataFrame:
    """US asset returns, 1926Q1 to 2018Q4, indexed by quarter.

    Columns: ``price`` (S&P 500 index), ``dividends`` (over twelve months), ``market_return`` and
    ``inflation`` (over the quarter), ``bill`` and ``bill_mean`` (annual Treasury bill rate at the
    quarter's end, and its mean over the three months). Rates are decimals.

    Data by Amit Goyal and Ivo Welch, who state no licence, from the copy in Jason Ho's repository
    equity-premium-prediction (MIT licence).
    """
    path = locate("goyal_welch", "PredictorData2018.xlsx")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl cannot parse the sheets' page headers
        sheets = pd.read_excel(path, ["Quarterly", "Monthly"])
    quarterly, monthly = sheets["Quarterly"], sheets["Monthly"]
    names = {"Index": "price", "D12": "dividends", "CRSP_SPvw": "market_return"}
    names |= {"infl": "inflation", "tbl": "bill"}
    frame = quarterly[list(names)].rename(columns=names).astype(float)
    frame.index = _quarters(quarterly["yyyyq"] // 10, quarterly["yyyyq"] % 10)
    quarter = _quarters(monthly["yyyymm"] // 100, (monthly["yyyymm"] % 100 + 2) // 3)
    frame["bill_mean"] = monthly["tbl"].astype(float).groupby(quarter).mean()
    return frame.dropna()


def _read_r(path: Path) -> pd.DataFrame:
    """Parsing an R file takes seconds, so a Parquet copy is kept beside the cache if possible."""
    copy = cache_folder().with_name("ivkit-parsed") / f"{checksum(path)}.parquet"
    with contextlib.suppress(OSError, ValueError):
        return pd.read_parquet(copy)
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the files declare no text encoding
        frame = rdata.read_rda(path)[path.stem].rename(columns=str).reset_index(drop=True)
    with contextlib.suppress(OSError):
        write_atomically(copy, frame.to_parquet())
    return frame


def _quarters(year: pd.Series, quarter: pd.Series) -> pd.PeriodIndex:
    fields = {"year": year.astype(int).to_numpy(), "quarter": quarter.astype(int).to_numpy()}
    return pd.PeriodIndex.from_fields(**fields, freq="Q").rename("quarter")


def _shipped(package: str, file: str) -> pd.DataFrame:
    """Read a file that a dependency ships, without the seconds it takes to import it."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise IVError(f"This data set comes with {package}. Run `pip install {package}`.")
    frame = pd.read_csv(Path(spec.origin).parent / "datasets" / file)
    return frame.loc[:, ~frame.columns.str.startswith("Unnamed")]
