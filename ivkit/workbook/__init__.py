"""Run notebooks, judge their numbers and render them. Notebooks import the four names below."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
