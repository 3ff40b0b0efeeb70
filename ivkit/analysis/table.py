"""Several specifications side by side, as a journal would print them."""

import math
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..core.errors import IVError, check_choice, check_count, check_level, nearest, quoted
from ..estimators.k_class import ols
from ..inference.stages import first_stage_fits, reduced_form
from ..model.abilities import ANY
from ..model.model import Model
from ..results.cells import Cell, Panel, Row, decimal_text
from ..results.comparison import labelled_fits
from ..results.journal import Table
from ..results.names import labelled, members, spelling
from ..results.plug_in import method_title
from ..results.result import Estimate, Result
from ..results.summary import percent
from .table_foot import Diagnostics, covariance_options, diagnose, instrumented, set_cell
from .table_rows import Label, Note, by_column, describe, written

STAGES = ("ols", "first_stage", "reduced_form")
USUAL_STARS = (0.1, 0.05, 0.01)
DECIMALS = 3
MIXED = "Estimates"  # the title of a panel of several estimators
FEW_INSTRUMENTS = 5  # up to which their coefficients are printed unasked
Fits = Mapping[str, Result]  # by column; a column that a panel leaves blank is absent


def table(
    fits: Result | Iterable[Result] | Mapping[Any, Result],
    *,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    stages: bool | str | Sequence[str] = True,
    diagnostics: bool = True,
    title: str = "Estimates",
    notes: str = "",
    level: float = 0.95,
    seed: int = 0,
) -> Table:
    r"""Set fits side by side as a journal would, with their stages and diagnostics.

    Every number in a column comes from that fit's own rows, weights, effects and covariance. Rows
    say which effects and controls it holds, and count its clusters and observations. The result has
    `to_latex`, `to_html`, `to_markdown` and `to_csv`.

    Parameters
    ----------
    fits : a list, whose columns are numbered, or a dict, whose keys name them.
    keep : the coefficients to print, in order; by default the endogenous ones. A categorical term
        stands for all its levels. Instruments that are named here are the ones that the stages
        print; otherwise those print all, if there are at most five.
    labels : text for variables, terms and coefficients, by name. It adds to the labels that a Stata
        file had. Controls with one label are listed once. Labels are text, never markup.
    digits : the decimals. By default three, and more in a row whose errors would round to zero.
    stars : True marks p-values below 0.1, 0.05 and 0.01. Or give your own thresholds.
    stages : whether to add the panels ``"ols"``, ``"first_stage"`` and ``"reduced_form"``, or a
        list of those to add. True leaves OLS out if it has columns of its own.
    diagnostics : whether to print the effective F, and the confidence set that `analyze`
        recommends. Several endogenous regressors each get a conditional F and a subvector set.
    title, notes : the caption, and sentences of your own to begin the notes.
    level, seed : of that set, and for a bootstrap behind it.

    Examples
    --------
    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ exper + [educ ~ nearc4]", ivkit.data.card())
    >>> found = ivkit.table([ivkit.tsls(model)], labels={"educ": "Schooling"}, stages=False)
    >>> print(*found.to_markdown().splitlines()[5:7], sep="\n")
    | Schooling       | 0.262          |
    |                 | (0.034)        |
    """
    if not isinstance(diagnostics, bool):
        raise IVError(f"diagnostics must be True or False, not {diagnostics!r}.")
    if not (isinstance(title, str) and isinstance(notes, str)):
        raise IVError("title and notes must each be one string. Join several sentences yourself.")
    if isinstance(fits, Model):
        raise IVError("table takes fits, not a Model. Fit it first, as in [ivkit.tsls(model)].")
    columns = labelled_fits([fits] if isinstance(fits, Result) else fits, "table", numbered=True)
    decimals = None if digits is None else check_count("digits", digits)
    style = _Style(list(columns), _labeller(columns, labels), decimals, _thresholds(stars))
    names, instruments = _chosen(columns, keep)
    level, seed = check_level(level), check_count("seed", seed)

    panels = [Panel(_main_title(columns), style.rows(columns, names))]
    more, stage_notes = _stages(columns, _stage_names(stages, columns), names, instruments, style)
    panels = _lettered([panel for panel in panels + more if panel.rows])
    rows, described = describe(columns, names, style.label)
    panels.append(Panel("", rows))
    remarks: list[Note] = [((), notes)] if notes else []
    if _main_title(columns) != MIXED and not panels[0].title:
        remarks.append(((), f"Estimated by {_main_title(columns)}."))
    remarks += described + stage_notes
    if diagnostics:
        rows, foot_notes = _foot(columns, style, level, seed)
        panels += [Panel("", rows)] if rows else []
        remarks += foot_notes
    if style.thresholds:
        marks = [f"{'*' * count} p < {p:g}" for count, p in enumerate(style.thresholds, 1)]
        remarks.append(((), f"Stars are from Wald tests: {', '.join(marks)}."))
    outcomes = [style.label(fit.model.y_name) if fit.model else "" for fit in columns.values()]
    return Table(title, list(columns), outcomes, panels, written(remarks))


@dataclass(frozen=True)
class _Style:
    """How the coefficients of these `columns` are written."""

    columns: list[str]
    label: Label
    digits: int | None
    thresholds: list[float]

    def rows(self, fits: Fits, names: list[str]) -> list[Row]:
        """The estimate, error and p-value of each of `names` that some fit has."""
        tables = {column: fit.table() for column, fit in fits.items()}
        labels, rows = [self.label(name) for name in names], []
        for name, label in zip(names, labels, strict=True):
            found = {c: t.loc[name] for c, t in tables.items() if name in t.index}
            if not found:
                continue
            decimals = self.decimals(each["std_error"] for each in found.values())
            cells = [self._cells(found.get(column), decimals) for column in self.columns]
            title = label if labels.count(label) == 1 else f"{label} ({name})"
            for j, statistic in enumerate(("estimate", "std_error", "pvalue")):
                rows.append(Row(title, [three[j] for three in cells], statistic))
        return rows

    def decimals(self, std_errors: Iterable[float]) -> int:
        """The user's digits; or else three, or enough to show two of the smallest error."""
        if self.digits is not None:
            return self.digits
        smallest = min((error for error in std_errors if error > 0), default=1.0)
        return DECIMALS if smallest >= 10**-DECIMALS else 1 - math.floor(math.log10(smallest))

    def _cells(self, found: Any, decimals: int) -> tuple[Cell, Cell, Cell]:
        if found is None:
            return Cell(), Cell(), Cell()
        estimate, error, pvalue = (float(found[key]) for key in ("estimate", "std_error", "pvalue"))
        stars = sum(pvalue < threshold for threshold in self.thresholds)
        return (
            Cell(decimal_text(estimate, decimals), estimate, stars),
            Cell(f"({decimal_text(error, decimals)})", error),
            Cell(value=pvalue),
        )


def _labeller(fits: Fits, labels: Any) -> Label:
    """The function from a name to its label. The user's come before the data's."""
    if labels is not None and not hasattr(labels, "items"):
        raise IVError("labels must be a dict from names to text, as in {'educ': 'Schooling'}.")
    known: dict[str, str] = {}
    for fit in reversed(list(fits.values())):
        known |= fit.model.sample.data.variable_labels if fit.model else {}
    given = {} if labels is None else dict(labels.items())
    known = {str(name): str(text) for name, text in (known | given).items()}
    spelled = {spelling(name): text for name, text in known.items()}

    def label(name: str) -> str:
        if name not in known and spelling(name) in spelled:
            return spelled[spelling(name)]
        return labelled(name, known)

    return label


def _thresholds(stars: Any) -> list[float]:
    """The p-values below which a coefficient gets one star more, the largest first."""
    if stars is None or isinstance(stars, bool):
        return list(USUAL_STARS) if stars else []
    listed = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(p, float) and 0 < p < 1 for p in listed):
        raise IVError(f"stars must be True, False or p-values such as [0.05, 0.01], not {stars!r}.")
    return sorted(set(listed), reverse=True)


def _chosen(fits: Fits, keep: Any) -> tuple[list[str], list[str]]:
    """The coefficients to print, and the instruments that `keep` names."""
    params = list(dict.fromkeys(name for fit in fits.values() for name in fit.raw.names))
    usual = _usual(fits) or params
    if keep is None:
        return usual, []
    models = filter(None, map(instrumented, fits.values()))
    instruments = list(dict.fromkeys(name for model in models for name in model.instrument_names))
    known, chosen = list(dict.fromkeys(params + instruments)), []
    several = isinstance(keep, Iterable) and not isinstance(keep, str)
    for name in map(str, keep if several else [keep]):
        alike = [name] if name in known else [n for n in known if spelling(n) == spelling(name)]
        found = alike or members(name, known)
        if not found:
            hint = nearest(name, known) or f" The parameters are {quoted(params, 20)}."
            raise IVError(f"No fit has a parameter or an instrument {name!r}.{hint}")
        chosen += [each for each in found if each not in chosen]
    names = [name for name in chosen if name in params]
    return names or usual, [name for name in chosen if name in instruments]


def _usual(fits: Fits) -> list[str]:
    """The endogenous coefficients, and all those of a fit that is not a model's own."""
    names: list[str] = []
    for fit in fits.values():
        whole = fit.model is None or isinstance(fit, Estimate)
        names += fit.raw.names if whole else fit.model.endog_names  # type: ignore[union-attr]
    for fit in fits.values():  # a column must not be left empty
        if not set(names) & set(fit.raw.names):
            names += [name for name in fit.raw.names if name != "Intercept"] or fit.raw.names
    return list(dict.fromkeys(names))


def _main_title(fits: Fits) -> str:
    methods = {method_title(fit.method) for fit in fits.values()}
    return methods.pop() if len(methods) == 1 else MIXED


def _lettered(panels: list[Panel]) -> list[Panel]:
    """The panels with letters before their titles. A lone one needs no title."""
    if len(panels) == 1:
        return [Panel("", panels[0].rows)]
    letters = [*string.ascii_uppercase, *map(str, range(27, len(panels) + 1))]
    return [Panel(f"Panel {a}. {p.title}", p.rows) for a, p in zip(letters, panels, strict=False)]


def _stage_names(stages: Any, fits: Fits) -> list[str]:
    if stages is True:
        has_ols = any(fit.method == "ols" for fit in fits.values())
        return list(STAGES[1:] if has_ols else STAGES)
    if stages is False or stages is None:
        return []
    listed = list(stages) if isinstance(stages, list | tuple) else [stages]
    for name in listed:
        check_choice("stages", name, STAGES)
    return list(dict.fromkeys(listed))


def _stages(
    fits: Fits, stages: list[str], names: list[str], kept: list[str], style: _Style
) -> tuple[list[Panel], list[Note]]:
    """The panels of OLS, the first stages and the reduced form, and notes on what they omit."""
    least_squares, reduced, first = {}, {}, dict[str, dict[str, Result]]()
    instruments, omitted = list(kept), {}
    for column, fit in fits.items():
        model = instrumented(fit)
        if model is None or not stages:
            continue
        if fit.cov_type not in ANY:
            omitted[column] = ["The other panels have no such errors, and are blank."]
            continue
        options = covariance_options(fit)
        options["small"] = fit.df_resid is not None
        if "ols" in stages and not isinstance(fit, Estimate):
            least_squares[column] = ols(model, **options)
        if not set(stages) - {"ols"}:
            continue
        own = model.instrument_names
        if not set(own) & set(kept):
            if len(own) > FEW_INSTRUMENTS:
                omitted[column] = [f"The coefficients of the {len(own):,} instruments are omitted."]
                continue
            instruments += [name for name in own if name not in instruments]
        try:
            if "reduced_form" in stages:
                reduced[column] = reduced_form(model, **options)
            if "first_stage" in stages:
                for name, each in first_stage_fits(model, **options).items():
                    first.setdefault(name, {})[column] = each
        except IVError as error:  # as where one instrument serves for several regressors
            omitted[column] = [f"The stages are omitted. {error}"]
    panels = {
        "ols": [Panel("OLS", style.rows(least_squares, names))],
        "first_stage": [
            Panel(f"First stage: {style.label(name)}", style.rows(each, instruments))
            for name, each in first.items()
        ],
        "reduced_form": [Panel("Reduced form", style.rows(reduced, instruments))],
    }
    return [panel for stage in stages for panel in panels[stage]], by_column(omitted, fits)


def _foot(fits: Fits, style: _Style, level: float, seed: int) -> tuple[list[Row], list[Note]]:
    """The rows of F statistics and confidence sets, and the notes that explain them."""
    found: dict[str, Diagnostics] = {}
    computed: dict[tuple[Any, ...], Diagnostics] = {}  # estimators of one model share theirs
    for column, fit in fits.items():
        if model := instrumented(fit):
            asked = fit.call.options.get("lags") if fit.call else id(fit)
            key = id(model), fit.cov_type, asked
            found[column] = computed[key] = computed.get(key) or diagnose(fit, model, level, seed)

    strengths, sets = dict[str, dict[str, Cell]](), dict[str, dict[str, Cell]]()
    regressors = {name for each in found.values() for name in each.sets}
    ambiguous = len(regressors) > 1 or any(isinstance(fit, Estimate) for fit in fits.values())
    for column, each in found.items():
        for title, value in _f_statistics(each, style.label).items():
            strengths.setdefault(title, {})[column] = Cell(decimal_text(value, 1), value)
        for name, confidence_set in each.sets.items():
            title = f"{percent(level)} robust set"
            title += f": {style.label(name)}" if ambiguous else ""
            errors = [fit.std_errors[name] for fit in fits.values() if name in fit.raw.names]
            sets.setdefault(title, {})[column] = set_cell(confidence_set, style.decimals(errors))
    rows = [
        Row(title, [cells.get(column, Cell()) for column in fits])
        for title, cells in (strengths | sets).items()
    ]
    sentences = {column: _foot_sentences(each) for column, each in found.items()}
    return rows, by_column(sentences, found)


def _f_statistics(found: Diagnostics, label: Label) -> dict[str, float]:
    """The F statistics to print for one column, by the title of their row."""
    if found.strength is None:
        return {}
    table = found.strength.table
    if len(table) == 1:
        return {"Effective F": float(table["effective_f"].iloc[0])}
    return {f"Conditional F: {label(n)}": float(f) for n, f in table["conditional_f"].items()}


def _foot_sentences(found: Diagnostics) -> list[str]:
    sentences = []
    if found.strength:
        several = len(found.strength.table) > 1
        whose = "Sanderson and Windmeijer" if several else "Montiel Olea and Pflueger"
        sentences.append(f"The {'conditional' if several else 'effective'} F is that of {whose}.")
        if found.strength.weak:
            sentences.append("The instruments are weak, so standard errors may mislead.")
    if found.sets:
        lags = "" if found.lags is None else f", with {found.lags} lags"
        sentences.append(f"The robust set inverts the {found.test} test{lags}.")
    if found.few_clusters:
        sentences.append("With so few clusters that test may be far from its level.")
    if any(each.kind == "empty" for each in found.sets.values()):
        sentences.append("An empty set means that the test rejects every value.")
    return sentences + found.reasons
