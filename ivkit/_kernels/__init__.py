"""Compiled loops, their NumPy twins, and the thin layers that validate and allocate for them.

``from ivkit._kernels import _name`` gives the extension built from `_name.pyx` or, where that was
not built, `_name_numpy.py`, which has the same functions. IVKIT_KERNELS=numpy always takes the
twins, and IVKIT_KERNELS=compiled refuses them.
"""

import functools
import importlib
import os
from pathlib import Path
from types import ModuleType

from ..core.errors import IVError, warn

NAMES = sorted(
    path.stem.removesuffix("_numpy") for path in Path(__file__).parent.glob("*_numpy.py")
)


def is_compiled(name: str) -> bool:
    """Whether the kernel `name`, such as "_pairwise", runs as an extension."""
    return not _load(name).__name__.endswith("_numpy")


def describe() -> str:
    """The kernels in use, as `ivkit --version` and the reports state them."""
    twins = [name.lstrip("_") for name in NAMES if not is_compiled(name)]
    if len(twins) == len(NAMES):
        return "NumPy kernels"
    return "compiled kernels" + (f", but NumPy for {', '.join(twins)}" if twins else "")


@functools.cache
def _load(name: str) -> ModuleType:
    wanted = os.environ.get("IVKIT_KERNELS", "").lower()
    if wanted not in ("", "compiled", "numpy"):
        raise IVError(f"IVKIT_KERNELS is {wanted!r}. Set it to 'compiled' or 'numpy', or unset it.")
    if wanted != "numpy":
        try:
            return importlib.import_module(f"{__name__}.{name}")
        except ImportError as error:
            problem = f"The compiled kernel {name} does not load ({error})."
            remedy = "Install ivkit again with a C compiler, or set IVKIT_KERNELS=numpy."
            if wanted == "compiled":
                raise IVError(f"{problem} {remedy}") from error
            if not isinstance(error, ModuleNotFoundError):  # it was built, and is broken
                warn(f"{problem} Its slower NumPy twin runs instead. {remedy}")
    return importlib.import_module(f"{__name__}.{name}_numpy")


def __getattr__(name: str) -> ModuleType:
    if name not in NAMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _load(name)
