"""`--scheduler` against a real Dask scheduler and two workers on loopback."""

import contextlib
import importlib
import json
import os
import socket
import subprocess
import sys

import commands
import numpy as np
import psutil
import pytest

from ivkit import IVError, IVWarning, designs, race
from ivkit.montecarlo import replicate, workers

TASK = """
import os, time
import numpy as np
from lib.truth import TRUTH

scratch = np.zeros(200_000)

def task(rng):
    if slow := os.environ.get("WORKER_FOLDER"):
        open(os.path.join(slow, str(os.getpid())), "w").close()
        time.sleep(0.02)
    scratch[0] = rng.normal(TRUTH, 0.01) + np.random.normal(0, 0.001)
    time.sleep(0.01)
    return float(scratch[0])
"""
CELL = """
from ivkit.montecarlo import mean, replicate
from ivkit.workbook import Section
from beside import task

section = Section("velasco_wang")
ours = mean(replicate(task, 400, seed))
section.cell("sec5", "dist=normal;q=1", "WCIV", "are", ours, paper_reps=400)
section.close()
"""
# The worst moment for a worker to die: it has reported a result, and is now asked for it.
DIES_WHEN_ASKED = """
import os

def dask_setup(worker):
    answer = worker.handlers["get_data"]

    def get_data(comm, keys, **options):
        if any(key.startswith("call") for key in keys):
            os._exit(1)
        return answer(comm, keys, **options)

    worker.handlers["get_data"] = get_data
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


def test_results_are_the_local_ones_until_the_last_worker_is_killed(tmp_path, monkeypatch):
    root = commands.write(tmp_path, "a", CELL).parent
    (root / "lib").mkdir()
    (root / "lib" / "truth.py").write_text("TRUTH = 1.047")
    (root / "beside.py").write_text(TASK)
    assert commands.run(tmp_path, "build", "--out", "local", "--jobs", 1).returncode == 0
    file, busy = tmp_path / "scheduler.json", tmp_path / "busy"
    busy.mkdir()
    with contextlib.ExitStack() as stack:
        # The scheduler knocks at a dead worker's door for this long.
        brief = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
        stack.enter_context(dask("scheduler", "--port", "0", "--scheduler-file", file, env=brief))
        commands.wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with monkeypatch.context() as patch:
            patch.setenv("WORKER_FOLDER", str(busy))
            options = ["worker", address, "--no-nanny", "--nthreads"]
            first = stack.enter_context(dask(*options, "2", "--preload", DIES_WHEN_ASKED))
            last = stack.enter_context(dask(*options, "1"))
        client = workers.connect(address)
        stack.callback(client.close)
        client.wait_for_workers(2, timeout=120)
        done = commands.run(tmp_path, "build", "--out", "remote", "--scheduler", address)
        assert done.returncode == 0, done.stderr
        assert len(list(busy.iterdir())) == 2 and first.poll() == 1
        local, remote = (
            (tmp_path / name / "scorecard.csv").read_text("utf-8") for name in ("local", "remote")
        )
        assert local == remote and ",match," in local
        assert 'class="stderr"' not in (tmp_path / "remote" / "a.html").read_text("utf-8")

        model = designs.many_instruments(instruments=2)(np.random.default_rng(0))
        at_home = race(model, ["tsls", "recommended"], reps=8, jobs=1)
        monkeypatch.setenv(workers.SCHEDULER, address)
        assert race(model, ["tsls", "recommended"], reps=8).draws.equals(at_home.draws)
        assert last.pid in replicate(lambda _: os.getpid(), 20, 0)  # one thread is enough
        with pytest.warns(IVWarning, match="No module named 'commands'"):
            assert all(replicate(lambda _: bool(importlib.import_module("commands")), 20, 0))
        monkeypatch.setattr(workers, "PATIENCE_SECONDS", 1)
        here = os.getpid()
        with pytest.raises(IVError, match="no worker for 1 s"):
            replicate(lambda _: os.getpid() == here or os._exit(1), 20, 0)


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path):
    commands.write(tmp_path, "a", "print(1)")
    with socket.socket() as closed:  # our own port, on which nothing listens
        closed.bind(("127.0.0.1", 0))
        done = commands.run(
            tmp_path, "build", "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        )
    assert done.returncode == 2 and "Cannot reach a Dask scheduler" in done.stderr
    assert "Traceback" not in done.stderr and not (tmp_path / "reports").exists()
