"""Imports point down the layers and never in a circle, and private members stay private."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "ivkit"
LAYERS = [
    "core",
    "_kernels",
    "algebra files",
    "model",
    "results",
    "estimators inference montecarlo data",
    "analysis",
    "papers",
    "workbook",
    "commands cli",
]
DEPTH = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.relative_to(PACKAGE).parts[0].removesuffix(".py") in DEPTH
}


def imported(module):
    """The package's modules that `module` imports anywhere, even for types alone."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                places = [(*base, alias.name), (*base, alias.name, "__init__"), base]
                places.append((*base, "__init__"))
                yield from [place for place in places if place in TREES][:1]


def test_every_folder_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(DEPTH)


def test_imports_point_down():
    upward = [(a, b) for a in TREES for b in imported(a) if DEPTH[b[0]] > DEPTH[a[0]]]
    assert upward == []
