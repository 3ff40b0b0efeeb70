"""Named data sets, and the reader for users' own files."""

from ..files.reader import read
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
    "patents",
    "read",
    "us_quarterly",
    "yogo",
]
