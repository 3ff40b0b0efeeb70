"""Instrumental-variable estimation with weak, many or a continuum of instruments.

The public names are listed in ``__init__.pyi``. Each loads on first use, so importing is instant.
"""

import sys
from typing import Any as _Any

import lazy_loader

from ._moved import Forwarder
from .core import hooks as _hooks


def _table_foot(fit: _Any) -> dict[str, _Any]:
    from .analysis.table_foot import for_maketables

    return for_maketables(fit)


sys.meta_path.append(Forwarder())
_hooks.table_foot = _table_foot

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
