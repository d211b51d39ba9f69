"""Run pytest as one rank of an MPI job.

    mpirun -n 3 python pytest_ranks.py FOLDER [PYTEST ARGUMENTS]

Rank 0 prints, and each other rank writes to FOLDER/RANK. The first failure on any rank ends the
job: that rank has skipped collective calls, so the others would wait for it or get wrong messages.
"""

import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


class EndJobOnFailure:
    """A pytest plugin that reports a failure at once, before any collective teardown."""

    def __init__(self, output: int) -> None:
        self.output = output

    def pytest_runtest_logreport(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        if report.failed:
            text = f"\n{report.longreprtext}\n\nFAILED on rank {COMM.rank}: {report.nodeid}\n"
            os.write(self.output, text.encode())
            # Let the launcher pass this on, and other ranks report their side of the failure.
            time.sleep(2)
            COMM.Abort(1)

    pytest_collectreport = pytest_runtest_logreport


if __name__ == "__main__":
    folder, *arguments = sys.argv[1:]
    if COMM.rank > 0:
        with (Path(folder) / str(COMM.rank)).open("w") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
    # A copy of the descriptor escapes pytest's capture.
    sys.exit(pytest.main(arguments, plugins=[EndJobOnFailure(os.dup(sys.stdout.fileno()))]))
