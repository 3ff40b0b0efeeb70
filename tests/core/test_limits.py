"""The shorter time limit of optional steps, and the user's own limits."""

import pytest

from ivkit import IVError
from ivkit.core.limits import CostError, check_cost, patience


def test_patience_ends_with_its_block_and_yields_to_the_user(monkeypatch):
    monkeypatch.delenv("IVKIT_MAX_HOURS", raising=False)
    with pytest.raises(CostError, match=r"over 30 seconds\. Ask"), patience(30, "Ask."):
        check_cost("A job", seconds=60)
    check_cost("A job", seconds=60)
    monkeypatch.setenv("IVKIT_MAX_HOURS", "1")
    with patience(30, "Ask."):
        check_cost("A job", seconds=60)


@pytest.mark.parametrize("text", ["0", "-1", "nan", "soon"])
def test_a_limit_must_be_a_positive_number(monkeypatch, text):
    monkeypatch.setenv("IVKIT_MAX_HOURS", text)
    with pytest.raises(IVError, match="not a number above zero"):
        check_cost("A job", seconds=1)
