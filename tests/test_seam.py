"""Estimators and statistical tests see the data only through `Sample` and `linear/`."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ivkit"
MODULES = sorted(
    path.relative_to(PACKAGE).as_posix()
    for folder in ("estimators", "inference")
    for path in (PACKAGE / folder).rglob("*.py")
)
ON_ANYTHING = {"root", "arrays", "frequencies", "weight_type"}
ON_A_SAMPLE = {"data", "effects", "raw", "means"}
ON_A_MODEL = {"y", "endog", "exog", "instruments", "clusters"}
# These build further models, and so work in the user's units, as a reader's own code would.
BUILDERS = {"inference/wild.py", "inference/stages.py", "estimators/conditional/sampling.py"}
NOT_TO_IMPORT = {"Observations", "Effects", "Transformed"}


def breaches(source, builds_models=False):
    """The places where `source` reaches for weights, effects or raw arrays."""
    nodes = list(ast.walk(ast.parse(source)))
    aliases = {}
    for node in nodes:
        if isinstance(node, ast.arg) and node.annotation:
            aliases[node.arg] = kind(node.annotation, {})
        if isinstance(node, ast.Assign):
            for target in node.targets:
                both = isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)
                pairs = zip(target.elts, node.value.elts, strict=False) if both else []
                for name, value in pairs or [(target, node.value)]:
                    if kind(value, {}):
                        aliases[ast.unparse(name)] = kind(value, {})
    forbidden = {"sample": ON_A_SAMPLE, "covariance": {"data"}}
    if not builds_models:
        forbidden["model"] = ON_A_MODEL
    found = []
    for node in nodes:
        if isinstance(node, ast.Attribute):
            members = ON_ANYTHING | forbidden.get(kind(node.value, aliases), set())
            if node.attr in members:
                found.append(f"line {node.lineno}: {ast.unparse(node)}")
        if isinstance(node, ast.ImportFrom):
            names = {alias.name for alias in node.names} & NOT_TO_IMPORT
            found += [f"line {node.lineno}: import {name}" for name in names]
    return found


def kind(node, aliases):
    """Whether an expression is a "sample", a "covariance" or a "model", going by its name."""
    text = ast.unparse(node.func if isinstance(node, ast.Call) else node)
    last = text.split(".")[-1].strip("_").lower()
    return last if last in ("sample", "covariance", "model") else aliases.get(text)


@pytest.mark.parametrize(
    "source",
    [
        "u = u * sample.root[:, None]",
        "v = form.sample.effects.residualise(u)",
        "z = self._sample.data.arrays['instruments']",
        "x = sample.raw('endog')",
        "w = sample.covariance('robust').data.weights",
        "s, k = form.sample, 2\nw = s.data.weights",
        "def fit(given: Model):\n    return given.y",
        "from ..algebra.effects import Effects",
    ],
)
def test_a_breach_is_seen(source):
    assert breaches(source)


def test_no_estimator_or_test_reaches_past_the_seam():
    found = {
        name: breaches((PACKAGE / name).read_text("utf-8"), name in BUILDERS) for name in MODULES
    }
    assert len(found) > 40
    assert {name: places for name, places in found.items() if places} == {}
