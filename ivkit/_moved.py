"""Keep the module paths of earlier releases importable, for notebooks that users have copied."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "ivkit.core.summary": "ivkit.results.summary",
    "ivkit.workbook.analysis": "ivkit.analysis.standard",
}


class Forwarder:
    """An entry of ``sys.meta_path`` that gives an old path the names of its successor."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(importlib.import_module(MOVED[module.__name__]))
        vars(module).update({name: names[name] for name in names if not name.startswith("__")})
