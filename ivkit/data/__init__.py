"""Named data sets, and the reader for users' own files."""

from ..files.reader import read
from .datasets import (
    angrist_krueger,
    bea_consumption,
    card,
    goyal_welch,
    mroz,
    us_quarterly,
    yogo,
)
from .files import MissingDataError

__all__ = [
    "MissingDataError",
    "angrist_krueger",
    "bea_consumption",
    "card",
    "goyal_welch",
    "mroz",
    "read",
    "us_quarterly",
    "yogo",
]
