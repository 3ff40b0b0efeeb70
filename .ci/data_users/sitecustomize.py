"""Note the running test whenever one of its processes opens a file under IVKIT_DATA.

With this folder on PYTHONPATH every Python loads it: pytest, nbval's kernels and the commands that
tests start, which all inherit the test's name. The notes go to the file DATA_USERS.
"""

import os
import sys

DATA = os.environ.get("IVKIT_DATA")
NOTES = os.environ.get("DATA_USERS", "")


def hear(event: str, arguments: tuple) -> None:
    if event == "open" and str(arguments[0]).startswith(DATA):
        test = os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" (")[0]
        with open(NOTES, "a", encoding="utf-8") as notes:
            notes.write(f"{test}\n")


if DATA and NOTES:
    sys.addaudithook(hear)
