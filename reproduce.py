"""Make an environment in .venv from pinned wheels, then build the book or run the tests.

    python reproduce.py [options of `ivkit build`]
    python reproduce.py test [options of pytest]
    python reproduce.py lab

Each installs only what it needs. It takes Python 3.11 or later, and uses a C compiler if it finds
one. On Windows the command is `py reproduce.py`; elsewhere `./reproduce.sh` does the same.
"""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

try:
    import tomllib
except ImportError:
    print("ivkit needs Python 3.11 or later. Install it, and run this with it.", file=sys.stderr)
    sys.exit(2)

ROOT = Path(__file__).resolve().parent
VENV, KERNELS = ROOT / ".venv", ROOT / "ivkit" / "_kernels"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(BIN / ("python.exe" if os.name == "nt" else "python"))
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
# For each task: the extras that it adds to the book's libraries, and the module that it runs.
TASKS = {
    "book": ([], ["ivkit", "build"]),
    "test": (
        ["test", "peers", "cluster"],
        ["pytest", "-n", "auto", "--maxprocesses", "8", "--dist", "loadscope"],
    ),
    "lab": (["lab"], ["jupyterlab", "notebooks"]),
}


class SetupError(Exception):
    """The environment could not be made. The message says what to do."""


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def python(*arguments: str) -> subprocess.CompletedProcess:
    """Run the environment's Python, and keep what it prints."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run([PYTHON, *arguments], text=True, errors="replace", **pipes)


def install(*arguments: str) -> str:
    """Install from wheels alone. Returns the installer's complaint, or nothing on success."""
    options = ["install", "--quiet", "--only-binary", ":all:", *arguments]
    # uv is several times faster, but does not read pip's settings for a mirror or a proxy.
    if python("-m", "uv", "pip", *options, "--python", PYTHON).returncode == 0:
        return ""
    done = python("-m", "pip", *options)
    return "" if done.returncode == 0 else done.stdout or "pip failed."


def make_environment() -> None:
    if not VENV.exists() and subprocess.run([sys.executable, "-m", "venv", VENV]).returncode:
        shutil.rmtree(VENV, ignore_errors=True)
        raise SetupError("Could not make .venv. On Debian and Ubuntu, install python3-venv.")
    found = shutil.which(PYTHON) and python("-c", "import sys; print(*sys.version_info[:2])")
    if not found or found.returncode:
        raise SetupError(f"The Python in {VENV} does not run. Delete that folder, and try again.")
    version = ".".join(found.stdout.split()[-2:])
    if os.environ.get("PYTHON") and not sys.version.startswith(f"{version}."):
        raise SetupError(f"{VENV} has Python {version}. Delete that folder, or unset PYTHON.")


def install_book() -> None:
    pins = (ROOT / "requirements.txt").read_text("utf-8").splitlines()
    if python("-c", "import pip").returncode:
        python("-m", "ensurepip")
    uv = [pin for pin in pins if pin.startswith("uv==")]
    python("-m", "pip", "install", "--only-binary", ":all:", *uv)
    if install("-r", "requirements.txt"):
        needed = SETTINGS["project"]["dependencies"] + SETTINGS["build-system"]["requires"]
        if complaint := install(*needed):
            raise SetupError(
                f"{complaint}\nCould not install the libraries. Check the network; if this Python "
                "is too new to have wheels, delete .venv and use an older one."
            )
        note("Note: the pinned versions do not install here, so others that ivkit allows are used.")


def install_ivkit() -> None:
    done = python("-m", "pip", "install", "-v", "--no-deps", "--no-build-isolation", "-e", ".")
    if done.returncode:
        raise SetupError(f"{done.stdout}\nCould not install ivkit, for the reason above.")
    for line in done.stdout.splitlines():
        if "ivkit: note:" in line:
            note(line.strip())


def install_extras(extras: list[str]) -> None:
    """A package that has no wheel here is left out, and the tests that need it skip."""
    declared = SETTINGS["project"]["optional-dependencies"]
    wanted = [item for extra in extras for item in declared[extra] if not item.startswith("ivkit[")]
    if not install("-c", "requirements-dev.txt", *wanted):
        return
    note("Note: the pinned versions do not all install here, so each package is tried by itself.")
    frozen = python("-m", "pip", "list", "--format=freeze", "--exclude-editable").stdout
    present = [line for line in frozen.splitlines() if "==" in line]
    (VENV / "present.txt").write_text("\n".join(present), "utf-8")
    missing = [item for item in wanted if install("-c", ".venv/present.txt", item)]
    if any(item.startswith(("pytest", "nbval", "hypothesis", "jupyterlab")) for item in missing):
        raise SetupError(f"Could not install {', '.join(missing)}. Check the network.")
    if missing:
        note(f"Note: could not install {', '.join(missing)}. Delete .venv to try again.")


def fingerprint(step: str) -> str:
    """A digest of whatever calls for doing `step` again."""
    files = [ROOT / "pyproject.toml", *ROOT.glob("requirements*.txt")]
    state: list[object] = [ROOT]
    if step == "ivkit":
        files += [ROOT / "setup.py", *KERNELS.glob("*.pyx"), *KERNELS.glob("*.h")]
        built = sorted(path.name for path in KERNELS.iterdir() if path.suffix in (".so", ".pyd"))
        # Until the kernels are built, a new compiler is a reason to try again.
        state += built or [
            *map(shutil.which, ("cc", "gcc", "clang", "cl")),
            *map(os.environ.get, ("CC", "IVKIT_KERNELS")),
        ]
    state += [path.read_bytes() for path in sorted(files)]
    return hashlib.sha256(repr(state).encode()).hexdigest()


def prepare(task: str) -> None:
    make_environment()
    steps = {"libraries": install_book, "ivkit": install_ivkit}
    if extras := TASKS[task][0]:
        steps[f"{task} tools"] = lambda: install_extras(extras)
    for step, action in steps.items():
        stamp = VENV / f"{step.split()[0]}.stamp"
        if not stamp.exists() or stamp.read_text() != fingerprint(step):
            note(f"Installing {step} into .venv")
            action()
            stamp.write_text(fingerprint(step))


def main(arguments: list[str]) -> int:
    task = arguments.pop(0) if arguments[:1] in (["test"], ["lab"]) else "book"
    os.chdir(ROOT)
    os.environ["PATH"] = os.pathsep.join([str(BIN), os.environ.get("PATH", "")])
    # The libraries are installed without bytecode, and compiled once, as they are first imported.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    try:
        prepare(task)
    except SetupError as error:
        note(str(error))
        return 2
    except KeyboardInterrupt:
        return 130
    command = [PYTHON, "-m", *TASKS[task][1], *arguments]
    if os.name != "nt":
        os.execv(PYTHON, command)
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C reaches the child too; wait for it
    return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
