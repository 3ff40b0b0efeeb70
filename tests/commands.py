"""Run the `ivkit` command as a user does, on small workbooks."""

import os
import subprocess
import sys
import textwrap
import time

import psutil

COMMAND = [sys.executable, "-m", "ivkit"]
PATIENCE = 600  # seconds. It only ends a hang, so no loaded machine should reach it.


def run(folder, *arguments, **environment):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE,
    )


def start(folder, *arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*COMMAND, *arguments], cwd=folder, encoding="utf-8", **pipes)


def write(folder, name, *cells, parameters="seed = 1"):
    """Add a notebook to the workbook in `folder`, making that if need be."""
    path = folder / "notebooks" / f"{name}.py"
    path.parent.mkdir(parents=True, exist_ok=True)
    (folder / "notebooks" / "book.toml").touch()
    head = f'# %% [markdown]\n# # About {name}\n\n# %% tags=["parameters"]\n{parameters}\n'
    path.write_text(head + "".join(f"\n# %%\n{textwrap.dedent(cell)}\n" for cell in cells), "utf-8")
    return path


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
