"""Compile the kernels and copy the book into the wheel. Metadata is in pyproject.toml."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.errors import BaseError, CCompilerError

KERNELS = Path("ivkit", "_kernels")
# The two math flags let loops with sqrt and comparisons vectorise; neither reorders arithmetic.
UNIX_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
FLAGS = ["/O2"] if sys.platform == "win32" else UNIX_FLAGS
WANTED = os.environ.get("IVKIT_KERNELS", "").lower()
CHECKED = os.environ.get("IVKIT_BOUNDSCHECK") == "1"
DIRECTIVES = {"language_level": 3, "boundscheck": CHECKED, "wraparound": False, "cdivision": True}


class BuildWithBook(build_py):
    """Ship the notebooks and the manual inside the package, so `ivkit build` works anywhere."""

    def run(self) -> None:
        super().run()
        for folder in () if self.editable_mode else ("notebooks", "docs"):
            target = Path(self.build_lib, "ivkit", f"_{folder}")
            shutil.rmtree(target, ignore_errors=True)
            skip = shutil.ignore_patterns("*.ipynb", ".*", "__pycache__")
            shutil.copytree(folder, target, ignore=skip)


class BuildIfPossible(build_ext):
    """Leave the kernels out where no C compiles at all. Any other failure stops the install."""

    def build_extensions(self) -> None:
        obstacle = "IVKIT_KERNELS=numpy" if WANTED == "numpy" else self.obstacle()
        if obstacle and WANTED == "compiled":
            raise SystemExit(f"ivkit: error: IVKIT_KERNELS=compiled, but there is {obstacle}.")
        if obstacle:
            print(
                f"ivkit: note: the kernels were not compiled: {obstacle}. Their NumPy twins give "
                "the same numbers, more slowly.",
                file=sys.stderr,
            )
            for extension in self.extensions:  # an earlier build's must not reach the wheel
                Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
            self.extensions = []
            return
        translated = cythonize(self.extensions, compiler_directives=DIRECTIVES, force=CHECKED)
        sources = {extension.name: extension.sources for extension in translated}
        for extension in self.extensions:
            extension.sources = sources[extension.name]
        try:
            super().build_extensions()
        except CCompilerError as error:
            raise SystemExit(
                f"ivkit: error: the C compiler works, but failed on a kernel: {error}\n"
                "Set IVKIT_KERNELS=numpy to install with the slower NumPy kernels instead."
            ) from error

    def obstacle(self) -> str:
        """Why the smallest C file that uses Python does not compile, or nothing if it does."""
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <Python.h>\nint probe(void) { return 0; }\n")
            try:
                self.compiler.compile([str(source)], output_dir=folder)
            except (BaseError, CCompilerError, OSError) as error:
                return f"no working C compiler with Python's headers ({str(error).strip()})"
        return ""


setup(
    ext_modules=[
        Extension(
            f"ivkit._kernels.{source.stem}",
            [source.as_posix()],
            include_dirs=[KERNELS.as_posix()],
            depends=[header.as_posix() for header in KERNELS.glob("*.h")],
            extra_compile_args=FLAGS,
        )
        for source in sorted(KERNELS.glob("*.pyx"))
    ],
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 4)}},
    cmdclass={"build_ext": BuildIfPossible, "build_py": BuildWithBook},
)
