import hashlib
import http.server
import importlib.util
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit import cli
from ivkit.data import datasets, files

from .make_shipped import original

CONTENT = b"0123456789" * 500


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A data set "toy" on a loopback server, an empty cache, and what the server will send."""
    reply = {"body": CONTENT, "length": len(CONTENT), "requests": 0}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            reply["requests"] += 1
            self.send_response(200)
            self.send_header("Content-Length", str(reply["length"]))
            self.end_headers()
            self.wfile.write(reply["body"])

        def log_message(self, *_):
            pass

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    entry = (f"http://127.0.0.1:{server.server_port}/toy", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setattr(files, "SOURCES", {"toy": files.Source("A toy", {"in/toy.bin": entry})})
    monkeypatch.setattr(files, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(files, "requested", {})
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("IVKIT_DATA", raising=False)
    yield reply
    server.shutdown()
    server.server_close()


def test_only_fetch_downloads_and_only_once(served, capsys):
    with pytest.raises(ivkit.data.MissingDataError, match="ivkit data fetch toy"):
        files.locate("toy", "in/toy.bin")
    assert cli.main(["data", "list"]) == 0
    assert "missing" in capsys.readouterr().out and served["requests"] == 0
    assert cli.main(["data", "fetch"]) == cli.main(["data", "fetch", "toy"]) == 0
    assert files.locate("toy", "in/toy.bin").read_bytes() == CONTENT
    assert served["requests"] == 1


@pytest.mark.parametrize(
    "change",
    [{"body": CONTENT[::-1]}, {"body": CONTENT[:99]}, {"body": CONTENT[:99], "length": 99}],
)
def test_a_wrong_or_cut_off_download_leaves_nothing(served, tmp_path, change):
    served.update(change)
    with pytest.raises(ivkit.IVError, match="toy.bin"):
        files.fetch("toy")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_proxy_fault_is_no_wrong_checksum(served, monkeypatch):
    import pooch
    import requests

    def refuse(*_):
        raise requests.exceptions.InvalidSchema("Missing dependencies for SOCKS support.")

    monkeypatch.setattr(pooch, "retrieve", refuse)
    monkeypatch.setattr("urllib.request.getproxies", lambda: {"https": "a SOCKS proxy"})
    with pytest.raises(ivkit.IVError, match="Could not download .*InvalidSchema.*proxy"):
        files.fetch("toy")


def test_a_wrong_checksum_is_called_one(served):
    served.update(body=CONTENT[::-1])
    with pytest.raises(ivkit.IVError, match="wrong checksum"):
        files.fetch("toy")


def test_a_damaged_file_is_refused_and_can_be_fetched_again(served):
    files.fetch("toy")[0].write_bytes(b"damaged")
    assert files.state("toy") == "damaged"
    with pytest.raises(ivkit.IVError, match="checksum"):
        files.locate("toy", "in/toy.bin")
    assert files.fetch("toy")[0].read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("cohort", "rows", "tsls"), [("1920s", 247_199, 0.0769), ("1930s", 329_509, 0.0891)]
)
def test_angrist_and_krueger_give_their_published_estimate(need, cohort, rows, tsls):
    data = need(ivkit.data.angrist_krueger, cohort)
    fit = ivkit.tsls(ivkit.Model.from_formula("lwage ~ C(yob) + [educ ~ C(qob):C(yob)]", data))
    assert (fit.nobs, fit.details["instrument_rank"]) == (rows, 30)
    assert fit.params["educ"] == pytest.approx(tsls, abs=5e-5)


def test_yogo_gives_his_published_estimates(need):
    assert need(ivkit.data.yogo)["country"].nunique() == 11
    us = ivkit.data.yogo("USA")
    for formula, published in {"dc ~ [rrf": 0.06, "rrf ~ [dc": 0.68}.items():
        fit = ivkit.tsls(ivkit.Model.from_formula(formula + " ~ z1 + z2 + z3 + z4]", us))
        assert fit.params.iloc[-1] == pytest.approx(published, abs=0.005)


def test_independent_sources_of_us_series_agree(need):
    from ivkit.papers.velasco_wang.consumption import rebuild

    rebuilt, shipped = need(rebuild)[7], ivkit.data.us_quarterly()
    assert (str(rebuilt.index[0]), len(rebuilt), rebuilt.isna().any().any()) == (
        "1955Q4",
        250,
        False,
    )
    # Each series is dated alike in both: no lead or lag fits as well. The real rates cannot be
    # compared so, since one deflates by end-of-quarter prices and the other by the quarter's mean.
    for name in ("dc", "s"):
        early, same, late = (rebuilt[name].corr(shipped[name].shift(k)) for k in (-1, 0, 1))
        assert same > max(early, late, 0.5)


@pytest.mark.parametrize("name", ["card", "mroz", "us_quarterly"])
def test_shipped_copies_give_the_frames_of_their_originals(name, monkeypatch):
    if not all(map(importlib.util.find_spec, ("linearmodels", "statsmodels"))):
        pytest.skip("needs linearmodels and statsmodels")
    ours = getattr(ivkit.data, name)()
    monkeypatch.setattr(datasets, "_shipped", original)
    pd.testing.assert_frame_equal(ours, getattr(ivkit.data, name)(), check_exact=True)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("bail", "stevenson.parquet"),
        ("patents", "fhl.parquet"),
        ("autor_dorn_hanson", "adh.csv.gz"),
        ("blp", "blp.csv.gz"),
    ],
)
def test_loaders_agree_with_copies_converted_elsewhere(need, name, file):
    ours = need(getattr(ivkit.data, name))
    path = Path(os.environ.get("IVKIT_DATA", ""), "reference", file)
    if not path.is_file():
        pytest.skip(f"needs reference/{file} in IVKIT_DATA")
    theirs = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12, atol=1e-12)


def test_card_has_the_ids_and_weights_of_statas_copy():
    ours = ivkit.data.card()
    assert ours["id"].is_unique and ours["id"].iloc[[0, -1]].tolist() == [2, 5225]
    path = Path(os.environ.get("IVKIT_DATA", ""), "reference", "card.csv.gz")
    if not path.is_file():
        pytest.skip("needs reference/card.csv.gz in IVKIT_DATA")
    np.testing.assert_array_equal(ours[["id", "weight"]], pd.read_csv(path)[["id", "weight"]])


def test_the_shares_make_up_the_shift_share_instrument(need):
    data, shares = need(ivkit.data.autor_dorn_hanson), ivkit.data.autor_dorn_hanson_shares()
    assert shares.shape == (1444, 770) and shares.columns.is_unique
    for period in (0, 1):
        rows = data.t2 == period
        assert not shares.loc[~rows, period].to_numpy().any()
        own = shares.loc[rows, period].to_numpy()
        fitted = own @ np.linalg.lstsq(own, data.IV[rows])[0]
        np.testing.assert_allclose(fitted, data.IV[rows], atol=1e-3)


def test_halls_returns_are_dated_right(need):
    data = need(ivkit.data.hall)
    assert (list(data), str(data.index[-1])) == (["consrat", "ewr", "vwr"], "1997-12")
    assert str(data.vwr.idxmin()) == "1987-10"
