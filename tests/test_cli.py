"""What every command shares: repeated options, and running out of memory."""

import signal

import numpy as np
import pytest

from ivkit import cli


@pytest.fixture(autouse=True)
def keep_signals(monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)


@pytest.mark.parametrize(
    "line",
    [
        "fit data.csv y~x --cov robust --cov hac",
        "fit data.csv y~x --seed 0 --seed=1",  # the first is the default
        "build --profile quick --profile paper",
        "build --out a --jobs 1 --out b",
        "sweep name --grid n=1 --jobs 1 --jobs 2",
    ],
)
def test_an_option_cannot_have_two_values(line, capsys):
    assert cli.main(line.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    flag = [word for word in line.split() if word.startswith("--")][-1].partition("=")[0]
    assert message.startswith(f"ivkit: error: {flag} takes one value")


def test_the_same_value_twice_and_repeatable_options_pass(monkeypatch):
    seen = []
    monkeypatch.setattr(cli.fit, "run", lambda args: seen.append(args) or 0)
    line = "fit data.csv y~x --level 0.9 --level .90 --method tsls --method liml"
    assert cli.main(line.split()) == 0
    assert (seen[0].level, seen[0].method) == (0.9, ["tsls", "liml"])


def test_running_out_of_memory_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr(cli.fit, "run", lambda _: np.empty(2**58))
    assert cli.main(["fit", "data.csv", "y ~ x"]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("ivkit: error: out of memory (Unable to allocate")
