"""Imports point down the layers and never in a circle, and private members stay private."""

import ast
import graphlib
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
            imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.level]
            read |= {a.name for n in imports if "_kernels" not in (n.module or "") for a in n.names}
        found += [(".".join(module), name) for name in read - OTHERS if private(name)]
    assert found == []
