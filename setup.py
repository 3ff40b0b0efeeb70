"""Compile the kernels and copy the notebooks into the wheel. Metadata is in pyproject.toml."""

import os
import shutil
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

KERNELS = Path("ivkit", "_kernels")
# The two math flags let loops with sqrt and comparisons vectorise; neither reorders arithmetic.
UNIX_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
FLAGS = ["/O2"] if sys.platform == "win32" else UNIX_FLAGS


class BuildWithNotebooks(build_py):
    """Ship the notebook sources as ivkit/_notebooks, so that `ivkit build` works anywhere."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            target = Path(self.build_lib, "ivkit", "_notebooks")
            shutil.rmtree(target, ignore_errors=True)
            skip = shutil.ignore_patterns("*.ipynb", ".*", "__pycache__")
            shutil.copytree("notebooks", target, ignore=skip)


extensions = [
    Extension(
        f"ivkit._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[header.as_posix() for header in KERNELS.glob("*.h")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]
checked = os.environ.get("IVKIT_BOUNDSCHECK") == "1"
directives = {"language_level": 3, "boundscheck": checked, "wraparound": False, "cdivision": True}

setup(
    ext_modules=cythonize(extensions, compiler_directives=directives, force=checked),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 4)}},
    cmdclass={"build_py": BuildWithNotebooks},
)
