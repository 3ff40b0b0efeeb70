"""What the diagnostics share in printing and in export."""

import math
from typing import Any

from ..core.export import html_text
from ..core.wald import TestResult


def json_number(value: float | None) -> float | None:
    """A plain float, or None for what strict JSON cannot hold."""
    return float(value) if value is not None and math.isfinite(value) else None


def pvalue_text(pvalue: float) -> str:
    """Four decimals, without passing a small p-value off as zero."""
    return "< 0.0001" if pvalue < 1e-4 else f"{pvalue:.4f}"


def paragraph(markup: str) -> str:
    """An HTML paragraph in which MathJax leaves a name's dollar signs alone."""
    return f'<p class="tex2jax_ignore mathjax_ignore">{markup}</p>'


class Diagnostic(TestResult):
    """A test's `name`, `statistic`, `pvalue` and degrees of freedom `df` (None if it has none)."""

    def to_dict(self) -> dict[str, Any]:
        """The four attributes, for strict JSON: a number that is not finite becomes None."""
        return {
            "name": self.name,
            "statistic": json_number(self.statistic),
            "pvalue": json_number(self.pvalue),
            "df": None if self.df is None else int(self.df),
        }

    def _repr_html_(self) -> str:
        return paragraph(html_text(repr(self)))
