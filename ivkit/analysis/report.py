"""The object that `analyze` returns: its tables, as text, HTML and JSON."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..estimators.functional.curves import Curves
from ..model.model import Model
from ..results.comparison import compare
from ..results.export import Target, html_paragraph, html_text, json_number, save
from ..results.result import Result
from ..results.summary import Summary, estimate_text, number, percent, pvalue_text, wrapped
from . import one_instrument
from .advice import Choice
from .methods import Method
from .racing.outcome import Race

FEW_CONTROLS, FEW_COEFFICIENTS = 3, 15  # shown on one screen, and in a report
ROBUST_TESTS = ("anderson_rubin", "clr", "jackknife_ar", "ujive_score", "hybrid_ar")
DIAGNOSTICS = ("first_stage", *ROBUST_TESTS, "overidentification", "wu_hausman")
NEED_SPARE_INSTRUMENTS = ("clr", "jackknife_ar", "overidentification")


@dataclass(repr=False)
class Report:
    """The `fits` by method, the `diagnostics` by function, and why the others were `skipped`.

    A diagnostic that was not run is None. `options` are those of every step.
    `lead` and `test` name the estimator and the robust test that suit the model, and say why.
    `caution` says why the lead's own interval is not to be used, and `notes` what else was found.
    `asked` holds the methods that the user named, by their labels in `fits`. `curves` and `race`
    are what ``ivkit fit`` adds for ``--by`` and ``--race``.
    """

    model: Model
    options: dict[str, Any]
    level: float
    fits: dict[str, Result] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(DIAGNOSTICS))
    skipped: dict[str, str] = field(default_factory=dict)
    lead: Choice | None = None
    test: Choice | None = None
    caution: str | None = None
    notes: list[str] = field(default_factory=list)
    asked: dict[str, Method] = field(default_factory=dict)
    curves: Curves | None = None
    race: Race | None = None

    def advice(self) -> list[str]:
        """The estimate and the set to report, each with its reason, and then any cautions."""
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
        if self.lead and self.caution:
            lines.append(
                f"Do not use the standard error or Wald interval of {self.lead.name}: "
                f"{self.caution}."
            )
        return [*lines, *self.notes]

    def remarks(self) -> list[str]:
        """What was skipped and why, with those that share a reason in one line."""
        names: dict[str, list[str]] = {}
        for name, why in self.skipped.items():
            if not (self._has_one_instrument and name in NEED_SPARE_INSTRUMENTS):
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
        return self._side_by_side(self.fits, everything, brief)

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
        """The advice and the tables, as text. `everything` adds what is usually left out."""
        parts = filter(None, [self.advice(), *self._evidence(everything), *self._extras()])
        return [
            repr(part) if isinstance(part, Summary) else "\n".join(map(wrapped, part))
            for part in parts
        ]

    def to_html(self, path: Target = None) -> str:
        """Return the advice and the tables as HTML, and write them to `path` if given."""
        lines = filter(None, [*self.advice(), self.warning])
        parts = [html_paragraph(f"<b>{html_text(line)}</b>") for line in lines]
        for part in (*self._evidence(False), *self._extras()):
            if isinstance(part, Summary):
                parts.append(part.to_html())
            else:
                parts.append(html_paragraph("<br>".join(map(html_text, part))))
        parts += [html_paragraph(f"<small>{html_text(line)}</small>") for line in self.remarks()]
        return save("\n".join(parts), path)

    def __repr__(self) -> str:
        remarks = [*self.remarks(), *([f"WARNING: {self.warning}"] if self.warning else [])]
        return "\n\n".join(filter(None, [*self.sections(), "\n".join(map(wrapped, remarks))]))

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def _has_one_instrument(self) -> bool:
        return len(self.model.instrument_names) == len(self.model.endog_names) == 1

    def _evidence(self, everything: bool) -> list[Summary | list[str]]:
        """What follows the advice: tables, and for one instrument sentences in place of most."""
        brief = len(self.model.param_names) > len(self.model.endog_names) + FEW_CONTROLS
        if everything or not self._has_one_instrument:
            strength = self.diagnostics["first_stage"]
            estimates = self.estimates(everything=everything, brief=brief)
            return [estimates, *([strength.summary()] if strength else []), *self.tests()]

        shown, regressor = self.fits, self.model.endog_names[0]
        if not self.asked and self.lead and "tsls" in self.fits:
            wanted = ("ols", "tsls", self.lead.name)
            shown = {name: fit for name, fit in self.fits.items() if name in wanted}
        estimates = self._side_by_side(shown, False, True)
        if others := {name: fit for name, fit in self.fits.items() if name not in shown}:
            estimates.notes.append(one_instrument.other_estimates(others, shown["tsls"], regressor))
        return [estimates, one_instrument.diagnostics(self.diagnostics, regressor)]

    def _extras(self) -> list[Summary]:
        tables = [] if self.curves is None else [self.curves.summary()]
        return tables if self.race is None else [*tables, self.race.table(self.level)]

    def _side_by_side(self, fits: dict[str, Result], everything: bool, brief: bool) -> Summary:
        endog = self.model.endog_names
        controls = [name for name in self.model.param_names if name not in endog]
        shown = controls if everything or not brief else []
        if not (everything or brief) and len(controls) > FEW_COEFFICIENTS:
            shown = [name for name in controls if "[" not in name][:FEW_COEFFICIENTS]
        summary = compare(fits).summary([*endog, *shown])
        if hidden := len(controls) - len(shown):
            summary.notes.insert(1, f"Not shown: {hidden} more control{'s' * (hidden > 1)}.")
        return summary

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
                "caution": self.caution,
                "lags": self.options["lags"],
            },
            "curves": None if self.curves is None else _curves_to_dict(self.curves, self.level),
            "race": None if self.race is None else self.race.to_dict(self.level),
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


def _curves_to_dict(curves: Curves, level: float) -> dict[str, Any]:
    def plain(frame: pd.DataFrame) -> dict[str, list[float | None]]:
        return {str(name): list(map(json_number, values)) for name, values in frame.items()}

    bands = curves.conf_int(level)
    return {
        "by": curves.by,
        "grid": curves.curves.index.tolist(),
        "bandwidth": curves.bandwidth,
        "curves": plain(curves.curves),
        "std_errors": plain(curves.std_errors),
        "lower": plain(bands["lower"]),
        "upper": plain(bands["upper"]),
        "strength": plain(curves.strength),
        "notes": list(curves.summary().notes),
    }
