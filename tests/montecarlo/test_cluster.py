"""`--scheduler` against a real Dask scheduler and two workers on loopback."""

import contextlib
import json
import socket
import subprocess
import sys

import commands
import psutil

CELL = """
import os, time
from ivkit.montecarlo import mean, replicate
from ivkit.workbook import Section

def task(rng):
    if slow := os.environ.get("WORKER_FOLDER"):
        open(os.path.join(slow, str(os.getpid())), "w").close()
        time.sleep(0.02)
    time.sleep(0.01)
    return rng.normal(1.047, 0.01)

section = Section("velasco_wang")
ours = mean(replicate(task, 400, seed))
section.cell("sec5", "dist=normal;q=1", "WCIV", "are", ours, paper_reps=400)
section.close()
"""


@contextlib.contextmanager
def dask(*arguments, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    process = psutil.Popen([sys.executable, "-m", "dask", *arguments, *local], **quiet, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait()


def test_the_scorecard_equals_the_local_one_when_a_worker_is_killed(tmp_path, monkeypatch):
    commands.write(tmp_path, "a", CELL)
    assert commands.run(tmp_path, "build", "--out", "local", "--jobs", 1).returncode == 0
    file, busy = tmp_path / "scheduler.json", tmp_path / "busy"
    busy.mkdir()
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask("scheduler", "--port", "0", "--scheduler-file", file))
        commands.wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with monkeypatch.context() as patch:
            patch.setenv("WORKER_FOLDER", str(busy))
            options = ["--nthreads", "1", "--no-nanny"]
            workers = [stack.enter_context(dask("worker", address, *options)) for _ in range(2)]
        build = commands.start(tmp_path, "build", "--out", "remote", "--scheduler", address)
        commands.wait_until(lambda: (busy / str(workers[0].pid)).exists() or build.poll())
        workers[0].kill()
        errors = build.communicate(timeout=180)[1]
    assert build.returncode == 0, errors
    assert len(list(busy.iterdir())) == 2
    local, remote = (
        (tmp_path / name / "scorecard.csv").read_text("utf-8") for name in ("local", "remote")
    )
    assert local == remote and ",match," in local


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path):
    commands.write(tmp_path, "a", "print(1)")
    with socket.socket() as closed:  # our own port, on which nothing listens
        closed.bind(("127.0.0.1", 0))
        done = commands.run(
            tmp_path, "build", "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        )
    assert done.returncode == 2 and "Cannot reach a Dask scheduler" in done.stderr
    assert "Traceback" not in done.stderr and not (tmp_path / "reports").exists()
