"""Instrumental-variable estimation with weak, many or a continuum of instruments.

The public names are listed in ``__init__.pyi``. Each loads on first use, so importing is instant.
"""

import sys

import lazy_loader

from ._moved import Forwarder

sys.meta_path.append(Forwarder())

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
