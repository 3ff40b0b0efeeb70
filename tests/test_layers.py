"""Imports point down the layers and never in a circle, and private members stay private."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ivkit"
LAYERS = [
    "core",
    "_kernels",
    "algebra files",
    "linear",
    "formula",
    "model",
    "results",
    "estimators inference montecarlo data",
    "papers designs",
    "analysis",
    "workbook",
    "commands cli",
]
# Members of the standard library that are documented despite their underscore, and our subpackage.
OTHERS = {
    "_replace",
    "_asdict",
    "_fields",
    "_make",
    "_getframe",
    "_exit",
    "_repr_html_",
    "_kernels",
}
DEPTH = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.relative_to(PACKAGE).parts[0].removesuffix(".py") in DEPTH
}


def imported(module, tree=None):
    """The package's modules that `module` imports anywhere, even for types alone."""
    for name in imported_names(module, tree or TREES[module]):
        places = [name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")]
        yield from [place for place in places if place in TREES][:1]


def imported_names(module, tree):
    """Each name that `tree` takes from the package, as its path below ``ivkit``."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ["ivkit", *module[: -node.level]] if node.level else []
            base += node.module.split(".") if node.module else []
            names = [[*base, alias.name] for alias in node.names]
        else:
            continue
        yield from (tuple(name[1:]) for name in names if name[0] == "ivkit")


@pytest.mark.parametrize(
    "statement",
    [
        "from ..workbook import store",
        "from ivkit.workbook import store",
        "from ivkit.workbook.store import main",
        "import ivkit.workbook.store",
        "def late():\n    import os, ivkit.workbook.store as store",
    ],
)
def test_every_way_to_import_is_seen(statement):
    assert list(imported(("core", "errors"), ast.parse(statement))) == [("workbook", "store")]


def test_no_module_takes_a_public_name_from_the_top_of_the_package():
    """Such an import would hide which layer the name comes from."""
    found = [
        (module, name)
        for module, tree in TREES.items()
        for name in imported_names(module, tree)
        if len(name) == 1 and name[0] not in {*DEPTH, "__version__"}
    ]
    assert found == []


def test_every_folder_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(DEPTH)


def test_imports_point_down():
    upward = [(a, b) for a in TREES for b in imported(a) if DEPTH[b[0]] > DEPTH[a[0]]]
    assert upward == []


def test_there_is_no_circle():
    graphlib.TopologicalSorter({a: set(imported(a)) - {a} for a in TREES}).prepare()
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    assert not [n for n in nodes if isinstance(n, ast.Import) and n.names[0].name == "ivkit"]


def test_no_module_reads_the_underscored_members_of_another():
    def private(name):
        return name.startswith("_") and not name.startswith("__")

    found = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in attributes if getattr(node.value, "id", "") == "self"}
        read = {node.attr for node in attributes if ast.unparse(node.value) != "super()"} - own
        if module[0] != "_kernels":  # whose compiled modules have underscored names
            read |= {name[-1] for name in imported_names(module, tree) if name[:1] != ("_kernels",)}
        found += [(".".join(module), name) for name in read - OTHERS if private(name)]
    assert found == []
