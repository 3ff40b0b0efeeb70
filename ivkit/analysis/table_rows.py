"""The rows and notes of a table that describe its columns: effects, controls, samples, errors."""

from collections.abc import Callable, Iterable, Mapping

from ..results.cells import Cell, Row
from ..results.names import is_category, term_of
from ..results.plug_in import method_title
from ..results.result import Result

Label = Callable[[str], str]
Note = tuple[tuple[str, ...], str]  # the columns that a sentence is about, or none for all; and it
SHORT = 24  # characters, up to which a row names its controls itself
LISTED = 12  # controls that a note lists


def describe(
    fits: Mapping[str, Result], shown: list[str], label: Label
) -> tuple[list[Row], list[Note]]:
    """The rows that say what each column holds besides the `shown` coefficients, and notes."""
    results, rows = list(fits.values()), []
    if len({method_title(fit.method) for fit in results}) > 1:
        rows.append(Row("Estimator", [Cell(method_title(fit.method)) for fit in results]))
    effects, controls = zip(*(_terms(fit, shown, label) for fit in results), strict=True)
    for name in _distinct(effects):
        rows.append(_yes_or_no(f"{name} effects", [name in own for own in effects]))
    control_rows, notes = _control_rows(controls)
    if any(fit.model for fit in results):
        rows += control_rows
    clusters = [_clusters(fit) for fit in results]
    if any(cell.text for cell in clusters):
        rows.append(Row("Clusters", clusters))
    rows.append(Row("Observations", [Cell(f"{fit.nobs:,}", int(fit.nobs)) for fit in results]))
    errors = {column: [_errors(fit, label)] for column, fit in fits.items()}
    for column, fit in fits.items():
        errors[column] += fit.covariance.narrow_effects() if fit.covariance else []
    weights = {column: _weights(fit, label) for column, fit in fits.items()}
    return rows, [*by_column(errors, fits), *by_column(weights, fits), *(((), n) for n in notes)]


def by_column(sentences: Mapping[str, list[str]], columns: Iterable[str]) -> list[Note]:
    """Each sentence once, with the columns that it is about, unless those are all `columns`."""
    everywhere, notes = tuple(columns), []
    for sentence in _distinct(sentences.values()):
        owners = tuple(column for column, own in sentences.items() if sentence in own)
        notes.append((() if owners == everywhere else owners, sentence))
    return notes


def written(notes: Iterable[Note]) -> list[str]:
    """The sentences about all columns, and then those about some, after their names."""
    groups: dict[tuple[str, ...], list[str]] = {(): []}
    for owners, sentence in notes:
        groups.setdefault(owners, []).append(sentence)
    general = groups.pop(())
    for owners, sentences in groups.items():
        names = ", ".join(name if name.startswith("(") else f"({name})" for name in owners)
        general.append(
            f"{'Column' if len(owners) == 1 else 'Columns'} {names}: {' '.join(sentences)}"
        )
    return general


def _distinct(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(item for items in lists for item in items))


def _terms(fit: Result, shown: list[str], label: Label) -> tuple[list[str], list[str]]:
    """The labels of a fit's effects, absorbed or as dummies, and of its other unshown terms."""
    if fit.model is None:
        return [], []
    effects = list(map(label, fit.model.sample.data.effects))
    controls: list[str] = []
    for name in fit.model.exog_names:
        if name not in shown:
            (effects if is_category(name) else controls).append(label(term_of(name)))
    return effects, controls


def _control_rows(controls: tuple[list[str], ...]) -> tuple[list[Row], list[str]]:
    """A row for each set of controls that enter the same columns, and notes on the long sets."""
    sets: dict[tuple[bool, ...], list[str]] = {}
    for name in _distinct(controls):
        sets.setdefault(tuple(name in own for own in controls), []).append(name)
    long = [names for names in sets.values() if len(names) > 1 and len(", ".join(names)) > SHORT]
    rows, notes = [], []
    for present, names in sets.items():
        title = f"Controls: {', '.join(names)}"
        if names in long:
            title = "Controls" if len(sets) == 1 else f"Controls, set {long.index(names) + 1}"
            more = f"; and {len(names) - LISTED} more" if len(names) > LISTED else ""
            notes.append(f"{title}: {'; '.join(names[:LISTED])}{more}.")
        rows.append(_yes_or_no(title, present))
    return rows, notes


def _yes_or_no(title: str, present: Iterable[bool]) -> Row:
    return Row(title, [Cell("Yes" if each else "No") for each in present])


def _clusters(fit: Result) -> Cell:
    if fit.cov_type != "clustered" or fit.covariance is None:
        return Cell()
    counts = [int(codes.max()) + 1 for codes in fit.covariance.data.clusters.values()]
    text = " and ".join(f"{count:,}" for count in counts)
    return Cell(text, counts[0] if len(counts) == 1 else text)


def _errors(fit: Result, label: Label) -> str:
    """The sentence on a column's standard errors."""
    kind = fit.cov_label.partition(", times")[0]
    if fit.cov_type == "clustered" and fit.model:
        kind = f"clustered by {' and '.join(map(label, fit.model.sample.data.clusters))}"
    elif fit.cov_type == "unadjusted":
        kind = "unadjusted for heteroskedasticity"
    elif fit.cov_type == "hac" and fit.covariance and fit.covariance.groups is None:
        kind = f"Newey and West's, with {fit.lags} lags"
    small = "" if fit.df_resid is None else ", with a small-sample factor"
    return f"Standard errors, in parentheses, are {kind}{small}."


def _weights(fit: Result, label: Label) -> list[str]:
    if fit.model is None or not fit.model.sample.data.weight_type:
        return []
    data = fit.model.sample.data
    return [f"Weighted by {label(data.weight_name)} ({data.weight_type} weights)."]
