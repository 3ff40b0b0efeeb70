"""Named data sets, and the reader for users' own files."""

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
from .reader import read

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
