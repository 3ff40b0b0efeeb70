"""Read Stata's .dta files."""

import io

import pandas as pd
from pandas.io.stata import StataReader

from .cells import lenient_text


class Reader(StataReader):
    """pandas' reader, which forgives a stray byte in a long string as it does in a short one.

    Stata leaves such bytes behind when it saves an old file in the Unicode format.
    """

    _encoding: str

    def _read_strls(self) -> None:
        declared, self._encoding = self._encoding, "latin-1"  # which keeps every byte
        super()._read_strls()
        self._encoding = declared
        if declared == "utf-8":
            texts: dict[str, str] = self.GSO
            for key, text in texts.items():
                texts[key] = lenient_text(text.encode("latin-1"))


def table(content: bytes) -> pd.DataFrame:
    """The file's columns, with labelled values and dates left as numbers."""
    with Reader(io.BytesIO(content), convert_categoricals=False, convert_dates=False) as reader:
        return reader.read()
