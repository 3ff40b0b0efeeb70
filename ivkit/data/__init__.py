"""Named data sets, and the reader for users' own files."""

from ..files.reader import read
from .catalogue import studies, study
from .datasets import (
    angrist_krueger,
    autor_dorn_hanson,
    autor_dorn_hanson_shares,
    bail,
    bea_consumption,
    blp,
    card,
    goyal_welch,
    hall,
    mroz,
    nlsw88,
    patents,
    us_quarterly,
    yogo,
)
from .files import MissingDataError

__all__ = [
    "MissingDataError",
    "angrist_krueger",
    "autor_dorn_hanson",
    "autor_dorn_hanson_shares",
    "bail",
    "bea_consumption",
    "blp",
    "card",
    "goyal_welch",
    "hall",
    "mroz",
    "nlsw88",
    "patents",
    "read",
    "studies",
    "study",
    "us_quarterly",
    "yogo",
]
