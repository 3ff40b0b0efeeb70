"""Run, judge and render notebooks, which import `Section`, `say`, `show`, `figure`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
RECORD_FILE = "IVKIT_RECORD_FILE"  # set by a build: where `Section.close` writes what was found
