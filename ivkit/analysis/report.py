"""The object that `analyze` returns: its tables, as text, HTML and JSON."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..model.model import Model
from ..results.comparison import compare
from ..results.export import Target, html_paragraph, html_text, json_number, save
from ..results.result import Result
from ..results.summary import Summary, estimate_text, number, percent, pvalue_text, wrapped
from .advice import Choice

FEW_CONTROLS, FEW_COEFFICIENTS = 3, 15  # shown on one screen, and in a report
ROBUST_TESTS = ("anderson_rubin", "clr", "jackknife_ar")
DIAGNOSTICS = ("first_stage", *ROBUST_TESTS, "overidentification", "wu_hausman")


@dataclass(repr=False)
class Report:
    """The `fits` by method, the `diagnostics` by function, and why the others were `skipped`.

    A diagnostic that was skipped is None. `options` are those of every step.
    `lead` and `test` name the estimator and the robust test that suit the model, and say why.
    """

    model: Model
    options: dict[str, Any]
    level: float
    fits: dict[str, Result] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(DIAGNOSTICS))
    skipped: dict[str, str] = field(default_factory=dict)
    lead: Choice | None = None
    test: Choice | None = None

    def advice(self) -> list[str]:
        """The estimate and the set to report, each in a sentence that says why."""
        lines, endog = [], self.model.endog_names
        if self.lead:
            fit = self.fits[self.lead.name]
            pairs = [(name, fit.params[name], fit.std_errors[name]) for name in endog]
            found = ", ".join(f"{n} {estimate_text(b, se)} ({number(se)})" for n, b, se in pairs)
            lines.append(f"Lead with {self.lead.name}, {found}: {self.lead.why}.")
        if self.test:
            test = self.diagnostics[self.test.name]
            what = f"{test.name} test"
            if len(endog) == 1:
                found = test.confidence_set(self.level).to_text()
                what = f"{percent(self.level)} {test.name} set, {found}"
            lines.append(f"Report the {what}: {self.test.why}.")
            if len(endog) == 1 and not test.confidence_set(self.level).intervals:
                lines.append(
                    "No one coefficient fits all the instruments: some are invalid, or the effect "
                    "differs between the rows that they move."
                )
        return lines

    def remarks(self) -> list[str]:
        """What was skipped and why, with those that share a reason in one line."""
        names: dict[str, list[str]] = {}
        for name, why in self.skipped.items():
            names.setdefault(why, []).append(name)
        return [f"Skipped {', '.join(alike)}: {why}" for why, alike in names.items()]

    @property
    def warning(self) -> str | None:
        """The first stage's warning, if the instruments are weak."""
        strength = self.diagnostics["first_stage"]
        return strength.warning if strength else None

    @property
    def robust_tests(self) -> dict[str, Any]:
        """The weak-instrument-robust tests that ran, by a label that says what each assumes."""
        tests = [self.diagnostics[name] for name in ROBUST_TESTS if self.diagnostics[name]]
        assumes = {"unadjusted": "homoskedastic", "hac": "HAC"}
        return {f"{t.name} ({assumes.get(t.cov_type, t.cov_type)})": t for t in tests}

    def estimates(self, *, everything: bool = False, brief: bool = False) -> Summary:
        """The fits side by side, endogenous regressors first.

        A crowd of controls is left out unless `everything` is asked for, and all if `brief`.
        """
        endog = self.model.endog_names
        controls = [name for name in self.model.param_names if name not in endog]
        shown = controls if everything or not brief else []
        if not (everything or brief) and len(controls) > FEW_COEFFICIENTS:
            shown = [name for name in controls if "[" not in name][:FEW_COEFFICIENTS]
        summary = compare(self.fits).summary([*endog, *shown])
        if hidden := len(controls) - len(shown):
            summary.notes.insert(1, f"Not shown: {hidden} more control{'s' * (hidden > 1)}.")
        return summary

    def tests(self) -> list[Summary]:
        """Tables of the robust tests and of the specification tests, where there are any."""
        endog, robust, checks = self.model.endog_names, {}, {}
        for label, test in self.robust_tests.items():
            robust[label] = {"statistic": test.statistic(), "p-value": pvalue_text(test.pvalue())}
            if len(endog) == 1:
                found = test.confidence_set(self.level)
                robust[label][f"{percent(self.level)} confidence set"] = found.to_text()
        for name, null in (
            ("overidentification", "valid instruments"),
            ("wu_hausman", "OLS is consistent"),
        ):
            if test := self.diagnostics[name]:
                row = {"statistic": test.statistic, "df": str(test.df or "")}
                checks[test.name] = row | {"p-value": pvalue_text(test.pvalue), "null": null}
        titles = f"Tests of {' = '.join(endog)} = 0 that allow weak instruments", "Specification"
        tables = zip(titles, (robust, checks), strict=True)
        return [Summary(t, pd.DataFrame.from_dict(rows, "index"), []) for t, rows in tables if rows]

    def sections(self, *, everything: bool = False) -> list[str]:
        """The tables and the advice, as text."""
        advice = "\n".join(map(wrapped, self.advice()))
        return [*map(repr, self._tables(everything)), *filter(None, [advice])]

    def to_html(self, path: Target = None) -> str:
        """Return the advice and the tables as HTML, and write them to `path` if given."""
        advice = [f"<b>{html_text(line)}</b>" for line in (*self.advice(), self.warning) if line]
        remarks = [f"<small>{html_text(line)}</small>" for line in self.remarks()]
        tables = [table.to_html() for table in self._tables(False)]
        parts = [*map(html_paragraph, advice), *tables, *map(html_paragraph, remarks)]
        return save("\n".join(parts), path)

    def __repr__(self) -> str:
        remarks = [*self.remarks(), *([f"WARNING: {self.warning}"] if self.warning else [])]
        return "\n\n".join(filter(None, [*self.sections(), "\n".join(map(wrapped, remarks))]))

    def _repr_html_(self) -> str:
        return self.to_html()

    def _tables(self, everything: bool) -> list[Summary]:
        strength = self.diagnostics["first_stage"]
        brief = len(self.model.param_names) > len(self.model.endog_names) + FEW_CONTROLS
        estimates = self.estimates(everything=everything, brief=brief)
        return [estimates, *([strength.summary()] if strength else []), *self.tests()]

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON: a number that is not finite becomes None."""
        diagnostics = {
            name: found and (found.to_dict(self.level) if name in ROBUST_TESTS else found.to_dict())
            for name, found in self.diagnostics.items()
        }
        return {
            "nobs": self.model.nobs,
            "dropped": self.model.dropped,
            "level": self.level,
            "fits": {name: _fit_to_dict(fit, self.level) for name, fit in self.fits.items()},
            "diagnostics": diagnostics,
            "skipped": dict(self.skipped),
            "recommended": {
                "estimator": self.lead and self.lead.name,
                "test": self.test and self.test.name,
                "why": self.advice(),
            },
        }


def _fit_to_dict(fit: Result, level: float) -> dict[str, Any]:
    def plain(values: pd.Series) -> dict[str, float | None]:
        return {str(name): json_number(value) for name, value in values.items()}

    bounds = fit.conf_int(level).itertuples(name=None)
    return {
        "params": plain(fit.params),
        "std_errors": plain(fit.std_errors),
        "pvalues": plain(fit.pvalues),
        "conf_int": {name: [json_number(low), json_number(high)] for name, low, high in bounds},
        "nobs": fit.nobs,
        "cov_type": fit.cov_type,
        "notes": list(fit.notes),
    }
