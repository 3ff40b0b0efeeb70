"""Each study of the catalogue gives the estimate that was published for it."""

from decimal import Decimal

import pytest

import ivkit
from ivkit.data import files

CATALOGUE = ivkit.data.studies()
# Two estimates differ in their last printed digits. These are the gaps, which must not move.
KNOWN_GAPS = {"chen_yeh_eminent_domain": 1.7e-6, "stevenson2018": 7.1e-6}


def half_a_digit(printed):
    return 0.5001 * 10.0 ** Decimal(printed).as_tuple().exponent


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
@pytest.mark.parametrize("name", CATALOGUE.dropna(subset="estimate").index)
def test_a_study_gives_its_published_estimate(need, name):
    study = need(ivkit.data.study, name)
    published = study.published
    fit = getattr(ivkit, published["method"])(study.model, **study.options)
    gap = fit.params[study.term] - float(published["estimate"])
    assert gap == pytest.approx(KNOWN_GAPS.get(name, 0), abs=half_a_digit(published["estimate"]))
    if "std_error" in published:
        printed = published["std_error"]
        # The one error that goes with a known gap is off by one in its last digit.
        allowed = half_a_digit(printed) * (2 if name in KNOWN_GAPS else 1)
        assert fit.std_errors[study.term] == pytest.approx(float(printed), abs=allowed)
    assert published["source"] in repr(study) and CATALOGUE.loc[name, "citation"] in study.credit


def test_every_study_says_what_to_fetch():
    assert set(CATALOGUE["fetch"]) <= {"", *files.SOURCES}
    assert set(CATALOGUE["kind"]) == {"", "paper", "peer", "second-hand"}


def test_an_absent_or_misspelt_study_gets_a_remedy(monkeypatch, tmp_path):
    monkeypatch.delenv("IVKIT_DATA", raising=False)
    monkeypatch.setattr(files, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(files, "requested", {})
    for name, fetch in CATALOGUE["fetch"].items():
        if fetch:
            with pytest.raises(ivkit.data.MissingDataError, match=f"ivkit data fetch {fetch}`"):
                ivkit.data.study(name)
    with pytest.raises(ivkit.IVError, match="nunn2008"):
        ivkit.data.study("nunn2009")
