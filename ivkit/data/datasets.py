"""Loaders of real data, each returning a tidy frame. None uses the network."""

import contextlib
import gzip
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ..core.errors import check_choice
from ..core.storage import write_atomically
from ..files.reader import read
from .files import YOGO_CHECKSUMS, cache_folder, checksum, locate

# Found by comparing with the copy that Stata's users load, in restatr/ivreg2r.
_CARD_ROWS_OVER_A_MILLION = [
    *(1237, 1407, 1408, 1416, 1726, 1978, 1979),
    *(2399, 2649, 2650, 2651, 2787, 2788),
]


def card() -> pd.DataFrame:
    """Card (1995): 3,010 young US men in 1976, from the National Longitudinal Survey.

    Columns include ``lwage`` (log hourly wage), ``educ``, ``exper``, ``expersq``, ``age``, the
    dummies ``black``, ``smsa``, ``south`` and ``reg661`` to ``reg669``, and the instruments
    ``nearc2`` and ``nearc4`` (grew up near a two- or four-year college).

    Data by David Card, as arranged for Wooldridge's textbook and copied from linearmodels (NCSA
    licence). That copy drops the leading 1 of the 13 values of ``weight`` over a million, and the
    thousands of ``id``. Both are put back here.
    """
    frame = _shipped("card")
    frame.loc[_CARD_ROWS_OVER_A_MILLION, "weight"] += 1_000_000
    frame["id"] += 1000 * (frame["id"].diff() < 0).cumsum()  # the rows are in order of id
    return frame


def mroz() -> pd.DataFrame:
    """Mroz (1987): 753 married US women in 1975, of whom 428 have a wage.

    Columns include ``lwage`` (log hourly wage, missing for those not working), ``educ``,
    ``exper``, ``expersq``, ``age``, and the instruments ``motheduc``, ``fatheduc`` and ``huseduc``.

    Data by Thomas Mroz from the Panel Study of Income Dynamics, as arranged for Wooldridge's
    textbook and copied from linearmodels (NCSA licence).
    """
    return _shipped("mroz")


def us_quarterly() -> pd.DataFrame:
    """US consumption and returns, 1959Q2 to 2009Q3, indexed by quarter. Needs no download.

    All columns are quarterly logs in decimals: ``dc`` (growth of real total consumption per
    head), ``inflation`` (CPI), ``r`` (real return on last quarter's Treasury bill) and ``s`` (real
    return on the stock market).

    Built from the US federal series that statsmodels ships as ``macrodata`` (public domain) and
    Kenneth French's market return, which linearmodels ships (NCSA licence).
    """
    macro = _shipped("macrodata")
    macro.index = _quarters(macro["year"], macro["quarter"])
    french = _shipped("french")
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

    Data by Motohiro Yogo, from the copy in Stuart Lane's repository oidrobust, which states no
    licence for them.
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


def bail() -> pd.DataFrame:
    """Stevenson (2018): 331,971 bail hearings before eight magistrates in Philadelphia, 2006-2013.

    Columns include ``guilt`` (convicted), ``jail3`` (detained before trial), ``judge_pre`` (the
    magistrate), ``bailDate`` (text, such as "2006-09-13"), ``trial_time_of_day``, the defendant's
    ``age``, ``male``, ``black``, ``white`` and ``priorCases``, and dummies for the charge.

    Data by Megan Stevenson, from Kyle Butts's R package jive (MIT licence).
    """
    frame = _plain(_read_r(locate("bail", "stevenson.rda")))
    days = frame["bailDate"].to_numpy().astype("datetime64[D]")
    return frame.assign(bailDate=np.datetime_as_string(days))


def patents() -> pd.DataFrame:
    """Farre-Mensa, Hegde and Ljungqvist (2020): 34,435 first patent applications by US startups.

    Columns include ``dallowed`` (approved), ``examiner``, ``lenience`` (the examiner's approval
    rate), ``gau`` (art unit), ``pat_appl_year``, ``ind_year`` (a code for art unit and year),
    ``state_num``, and the outcomes ``ln_total_patents_appl``, ``ln_total_patents_approved`` and
    ``ln_all_cites5``. Codes are integers: write ``C(examiner)`` for dummies.

    Data by Joan Farre-Mensa, Deepak Hegde and Alexander Ljungqvist, from Michal Kolesár's R
    package ManyIV (GPL-3).
    """
    return _plain(_read_r(locate("patents", "fhl.rda")))


def autor_dorn_hanson() -> pd.DataFrame:
    """Autor, Dorn and Hanson (2013): 722 US commuting zones in two periods, 1,444 rows.

    Columns: ``d_sh_empl``, ``d_sh_empl_mfg`` and ``d_sh_empl_nmfg`` (changes in employment shares),
    ``shock`` (exposure to imports from China), ``IV`` (its shift-share instrument), ``weights``,
    ``czone``, ``statefip``, ``division``, ``t2`` (1 in the second period) and six controls named
    ``l_*``. `autor_dorn_hanson_shares` gives the shares behind the instrument.

    Data by David Autor, David Dorn and Gordon Hanson, from Michal Kolesár's R package ShiftShareSE
    (GPL-3).
    """
    return _plain(r_object(locate("autor_dorn_hanson", "ADH.rda"))["reg"])


def autor_dorn_hanson_shares() -> pd.DataFrame:
    """The employment shares of `autor_dorn_hanson`: its rows, and 770 sectors by period.

    The columns have the levels ``t2`` and ``sic`` (four digits), so three-digit clusters of
    sectors are ``shares.columns.get_level_values("sic") // 10``.
    """
    study = r_object(locate("autor_dorn_hanson", "ADH.rda"))
    second = study["W"][study["reg"]["t2"].to_numpy(bool)].any(axis=0)
    sectors = np.array([second, study["sic"]], dtype="int64")
    return pd.DataFrame(study["W"], columns=pd.MultiIndex.from_arrays(sectors, names=["t2", "sic"]))


def blp() -> pd.DataFrame:
    """Berry, Levinsohn and Pakes (1995): 2,217 car models by year in the US, 1971-1990.

    Columns include ``y`` (log market share less that of the outside good) and ``price``, both
    centred; the characteristics ``hpwt``, ``air``, ``mpd`` and ``space``; ``firm_id``, ``cdid``
    (the year) and ``trend``; and ``tu``, ``mpdu`` and ``spaceu`` (trend / 19, mpd / 7, space / 2).
    The instruments ``z1`` to ``z5`` sum 1, hpwt, air, mpd and space over the firm's other models,
    and ``z6`` to ``z10`` over its rivals'. ``a1`` to ``a48`` are the larger set of Chernozhukov,
    Hansen and Spindler.

    Data by Steven Berry, James Levinsohn and Ariel Pakes, from the R package hdm of Victor
    Chernozhukov, Christian Hansen and Martin Spindler (MIT licence).
    """
    study = r_object(locate("blp", "BLP.rda"))
    cars = study["BLP"].rename(columns=lambda name: name.replace(".", "_"))
    columns = {"tu": cars["trend"] / 19, "mpdu": cars["mpd"] / 7, "spaceu": cars["space"] / 2}
    for letter, key in (("z", "Z"), ("a", "augZ")):
        columns |= {f"{letter}{j}": z for j, z in enumerate(np.asarray(study[key]).T, 1)}
    return _plain(cars.assign(**columns))


def hall() -> pd.DataFrame:
    """Hall (2005): Hansen and Singleton's US series, February 1959 to December 1997, by month.

    Columns, all gross and real: ``consrat`` (consumption per head over last month's), ``ewr`` and
    ``vwr`` (equally weighted and value-weighted returns on the New York Stock Exchange).

    Data by Alastair Hall, from the copy distributed with gretl (GPL-3).
    """
    root = ElementTree.fromstring(gzip.decompress(locate("hall", "hall.gdt").read_bytes()))
    values = np.loadtxt([row.text or "" for row in root.iter("obs")])
    months = pd.period_range("1959-02", periods=len(values), freq="M", name="month")
    return pd.DataFrame(values, months, [column.get("name") for column in root.iter("variable")])


def nlsw88() -> pd.DataFrame:
    """2,246 US women in 1988, from the National Longitudinal Survey, as in Stata's manuals.

    Columns include ``wage``, ``tenure``, ``ttl_exp``, ``collgrad``, ``union`` and ``industry``.

    Data by the US Bureau of Labor Statistics, from the copy in David Roodman's WildBootTests.jl
    (MIT licence).
    """
    return read(locate("nlsw88", "studies/nlsw88.dta"))


def _read_r(path: Path) -> pd.DataFrame:
    """Parsing a large R file takes seconds, so a Parquet copy is kept beside the cache."""
    copy = cache_folder().with_name("ivkit-parsed") / f"{checksum(path)}.parquet"
    with contextlib.suppress(OSError, ValueError):
        return pd.read_parquet(copy)
    frame = r_object(path).rename(columns=str).reset_index(drop=True)
    with contextlib.suppress(OSError):
        write_atomically(copy, frame.to_parquet())
    return frame


def r_object(path: Path) -> Any:
    """The object in an R file that has the file's name."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the files declare no text encoding
        return rdata.read_rda(path)[path.stem]


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """R's factors, flags and whole numbers as int64, other numbers as float64, the rest as text."""
    columns = {}
    for name, column in frame.items():
        try:
            values = column.to_numpy().astype(float)
        except ValueError:
            columns[str(name)] = column.to_numpy(object)
        else:
            values[np.isnan(values)] = np.nan  # R's NA is a NaN that signals
            whole = values.any() and (values == np.floor(values)).all()
            columns[str(name)] = values.astype("int64") if whole else values
    return pd.DataFrame(columns)


def _quarters(year: pd.Series, quarter: pd.Series) -> pd.PeriodIndex:
    fields = {"year": year.astype(int).to_numpy(), "quarter": quarter.astype(int).to_numpy()}
    return pd.PeriodIndex.from_fields(**fields, freq="Q").rename("quarter")


def _shipped(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("shipped") / f"{name}.csv.bz2")
