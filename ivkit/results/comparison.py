"""Several fits side by side: a table, its exports and a forest plot."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..core.errors import IVError, check_level, nearest, quoted
from .export import Target, csv_table, save
from .result import Result
from .style import styled_axes
from .summary import Summary, estimate_text, number, percent

Names = str | Sequence[str] | None


def compare(fits: Iterable[Result] | Mapping[Any, Result]) -> "Comparison":
    """Put fits side by side. A dict's keys label them; in a list each takes its method's name.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> ivkit.compare([ivkit.ols(model), ivkit.tsls(model)]).params.loc["educ"].round(4).to_dict()
    {'ols': 0.1075, 'tsls': 0.0614}
    """
    return Comparison(labelled_fits(fits, "compare"))


def labelled_fits(fits: Any, function: str, *, numbered: bool = False) -> dict[str, Result]:
    """The fits by distinct labels: a dict's keys, or else their methods or their places."""
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise IVError(f"{function} takes a list or a dict of fits, not a {type(fits).__name__}.")
    named = isinstance(fits, Mapping | pd.Series)
    pairs = list(fits.items() if named else enumerate(fits))  # type: ignore[attr-defined]
    if not pairs:
        raise IVError("There is nothing to compare. Pass at least one fit.")
    labelled: dict[str, Result] = {}
    for key, fit in pairs:
        if not isinstance(fit, Result):
            raise IVError(
                f"fits[{key!r}] is a {type(fit).__name__}, not a Result. Pass what an estimator "
                "returns, such as ivkit.tsls(model)."
            )
        base = str(key) if named else f"({key + 1})" if numbered else fit.method
        label = base
        repeat = 1
        while label in labelled:
            repeat += 1
            label = f"{base} ({repeat})"
        labelled[label] = fit
    return labelled


class Comparison:
    """What `compare` returns.

    Attributes
    ----------
    params, std_errors : frames with a row per parameter and a column per fit. A fit that lacks a
        parameter has NaN there.
    fits : the results, by label.
    """

    def __init__(self, fits: dict[str, Result]) -> None:
        self.fits = fits
        names = list(dict.fromkeys(name for fit in fits.values() for name in fit.raw.names))
        self.params = pd.DataFrame({key: fit.params for key, fit in fits.items()}, names)
        self.std_errors = pd.DataFrame({key: fit.std_errors for key, fit in fits.items()}, names)

    def summary(self, parameters: Names = None) -> Summary:
        """Estimates over their standard errors, for some `parameters` or for all."""
        fits, rows = self.fits.values(), []
        for name in self._chosen(parameters):
            pairs = [(f.params[name], f.std_errors[name]) if name in f.params else () for f in fits]
            rows.append([name, *(estimate_text(*pair) if pair else "" for pair in pairs)])
            rows.append(["", *(f"({number(pair[1])})" if pair else "" for pair in pairs)])
        outcomes = [fit.model.y_name if fit.model else "" for fit in fits]
        one_outcome = len(set(outcomes)) == 1
        footer = [] if one_outcome else [["Outcome", *outcomes]]
        footer.append(["Rows", *(str(fit.nobs) for fit in fits)])
        table = pd.DataFrame([row[1:] for row in rows + footer], columns=list(self.fits))
        table.index = pd.Index([row[0] for row in rows + footer])
        title = f"Estimates for {outcomes[0]}" if one_outcome and outcomes[0] else "Estimates"
        return Summary(title, table, self._notes(), len(footer))

    def to_latex(self, path: Target = None, *, parameters: Names = None) -> str:
        """Return the summary as LaTeX, which needs booktabs, and write it to `path` if given."""
        return self.summary(parameters).to_latex(path)

    def to_html(self, path: Target = None, *, parameters: Names = None) -> str:
        """Return the summary as an HTML fragment, and write it to `path` if given."""
        return self.summary(parameters).to_html(path)

    def to_csv(self, path: Target = None, *, parameters: Names = None, level: float = 0.95) -> str:
        """Return CSV with a row per fit and parameter, and write it to `path` if given."""
        chosen = set(self._chosen(parameters))
        tables = {label: fit.table(level) for label, fit in self.fits.items()}
        rows = [["fit", "parameter", *next(iter(tables.values())).columns, "nobs"]]
        for label, table in tables.items():
            nobs = self.fits[label].nobs
            rows += [[label, *row, nobs] for row in table.itertuples(name=None) if row[0] in chosen]
        return save(csv_table(rows), path, spreadsheet=True)

    def plot(self, parameter: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw each fit's estimate and Wald interval, and return the axes.

        `parameter` defaults to the first endogenous regressor.
        """
        check_level(level)
        if parameter is None:
            endog = [n for fit in self.fits.values() if fit.model for n in fit.model.endog_names]
            parameter = endog[0] if endog else self.params.index[-1]
        (parameter,) = self._chosen([parameter])
        fits = {label: fit for label, fit in self.fits.items() if parameter in fit.params}
        lower, upper = zip(*(f.conf_int(level).loc[parameter] for f in fits.values()), strict=True)
        rows = range(len(fits))
        with styled_axes(ax, height=0.9 + 0.28 * len(fits)) as ax:
            ax.hlines(rows, lower, upper, color="C0")
            ax.plot(self.params.loc[parameter, list(fits)].to_numpy(), rows, "o", color="C0")
            if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
                ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
            ax.set_yticks(rows, list(fits), parse_math=False)
            ax.set_ylim(len(fits) - 0.5, -0.5)
            ax.set_xlabel(f"{parameter}: estimate and {percent(level)} interval", parse_math=False)
            ax.grid(False, axis="y")
        return ax

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.to_html()

    def _chosen(self, parameters: Names) -> list[str]:
        known = list(self.params.index)
        if parameters is None:
            return known
        several = isinstance(parameters, Iterable) and not isinstance(parameters, str)
        chosen: list[Any] = [*parameters] if several else [parameters]
        for name in chosen:
            if name not in known:
                hint = nearest(name, known) or f" The parameters are {quoted(known, 20)}."
                raise IVError(f"No fit has a parameter {name!r}.{hint}")
        return chosen

    def _notes(self) -> list[str]:
        """Each note once, naming the fits that it is about unless it is about all."""
        owners: dict[str, list[str]] = {}
        for label, fit in self.fits.items():
            notes = [f"Covariance: {fit.cov_label}.", *fit.notes]
            dropped = fit.model.sample.data.source.dropped if fit.model else {}
            notes[:0] = [f"Rows dropped for {why}: {count}." for why, count in dropped.items()]
            for note in dict.fromkeys(notes):
                owners.setdefault(note, []).append(label)
        groups = {tuple(self.fits): ["Standard errors in parentheses."]}
        for note, labels in owners.items():
            groups.setdefault(tuple(labels), []).append(note)
        lines = []
        for named, notes in groups.items():
            whose = f"{', '.join(named)}: " if len(named) < len(self.fits) else ""
            lines.append(whose + " ".join(notes))
        return lines
